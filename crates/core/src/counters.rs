//! Every counter and gauge. Each role writes its own set, without atomic read-modify-write, and anyone may read.
//! The names are what `h2c status --json` prints, so they are never renamed.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use h2c_wire::Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// Only ever rises.
    Events,
    /// Something that was not forwarded, sent or stored, by reason.
    Drops,
    /// A current level.
    Gauges,
}

macro_rules! counters {
    ($($group:ident { $($variant:ident $name:literal $help:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $($(#[doc = $help] $variant,)*)*
        }

        impl Counter {
            pub const ALL: &[Self] = &[$($(Self::$variant,)*)*];

            pub fn name(self) -> &'static str {
                match self { $($(Self::$variant => $name,)*)* }
            }

            pub fn help(self) -> &'static str {
                match self { $($(Self::$variant => $help,)*)* }
            }

            pub fn group(self) -> Group {
                match self { $($(Self::$variant => Group::$group,)*)* }
            }
        }
    };
}

counters! {
    Events {
        InterestsIn "interests_in" "Interests received",
        InterestsOut "interests_out" "Interests sent upstream",
        DataIn "data_in" "Data received",
        DataOut "data_out" "Data sent downstream",
        NacksIn "nacks_in" "Nacks received",
        NacksOut "nacks_out" "Nacks sent",
        CcnxIn "ccnx_packets_in" "CCNx packets received, which the counters of Interests, Data and Nacks include",
        CcnxOut "ccnx_packets_out" "CCNx packets sent, which the counters of Interests, Data and Nacks include",
        DramHits "dram_hits" "Interests answered from DRAM",
        DramHitBytes "dram_hit_bytes" "Bytes of Data answered from DRAM",
        SsdHits "ssd_hits" "Interests answered with a chunk just read from SSD",
        SsdHitBytes "ssd_hit_bytes" "Bytes of Data answered from SSD",
        PrefixHits "prefix_hits" "Hits, from DRAM or SSD, that the prefix index found",
        PrefixSearchLimit "prefix_searches_abandoned" "CanBePrefix Interests that became misses after too many outdated hints",
        Misses "misses" "Interests that the cache could not answer, without management's",
        MissBytes "miss_bytes" "Bytes of Data sent downstream in answer to misses",
        Aggregated "interests_aggregated" "Interests that joined a pending one and went no further",
        Redirected "interests_redirected" "Misses sent to the cluster member that owns them",
        FellBack "redirects_abandoned" "Redirected Interests that then took our own routes, because their owner refused or fell silent",
        RedirectsMissed "redirects_missed" "Redirected Interests that we fetched ourselves, by cluster.data_path, after their owner missed",
        LookupsDeclined "lookups_declined" "Misses in our share that we left to the member that asked, with no copy for us",
        CopiesRequested "copies_requested" "Misses in our share that we left to the member that asked, which is to give us a copy",
        CopiesAbandoned "copies_abandoned" "Copies that we stopped waiting for, because their member refused or fell silent, or our request expired",
        Satisfied "interests_satisfied" "PIT entries answered by Data",
        Unsatisfied "interests_unsatisfied" "PIT entries that expired or were refused",
        Evictions "dram_evictions" "Segments evicted from DRAM",
        Rejected "probation_rejections" "Evicted segments with too few requests for SSD",
        KeptOut "k_lru_rejections" "Data that k-LRU kept out of DRAM",
        KeptAbove "lcd_rejections" "Data that lcd did not cache, because it had passed another cache",
        NotDrawn "lcp_rejections" "Data that lcp did not cache, because its segment lost the draw",
        SsdReads "ssd_reads" "Segments read from SSD for requests",
        SsdReadBytes "ssd_read_bytes" "Bytes read from SSD for requests",
        SsdWrites "ssd_writes" "Segments whose write to SSD has completed",
        SsdWriteBytes "ssd_write_bytes" "Bytes in completed writes to SSD",
        SsdEvictions "ssd_evictions" "Segments evicted from SSD",
        SsdRecovered "ssd_recovered" "Segments found on SSD at start",
        SsdCorrupt "ssd_corrupt" "Segments that failed their checksum and became misses",
        SsdDamagedRegions "ssd_damaged_regions" "Regions of a log whose notes could not all be read",
        SsdSaved "ssd_saved" "Segments written to a log while they stayed in DRAM",
        SsdRewrites "ssd_rewrites" "Segments that a log wrote again, to keep them when their region was reclaimed",
        SsdErrors "ssd_errors" "Reads and writes that the drive failed",
        DrivesOut "ssd_drives_out" "Drives taken out of use",
        DrivesBack "ssd_drives_back" "Drives taken back into use after a fault",
        SsdResubmitted "ssd_resubmitted" "Reads and writes that were cut short or interrupted, and submitted again",
        OtherAddress "data_from_other_address" "Data accepted from a neighbouring address of the next hop that was asked",
        Unreachable "unreachable" "ICMP reports that a UDP peer cannot be reached",
        CongestionMarks "congestion_marks" "Packets marked because a send queue stayed long",
        Fragmented "packets_fragmented" "Packets sent as fragments",
        PassedOn "packets_passed_on" "Packets that reached one worker's queue in direct mode, and belonged to another",
        Reassembled "packets_reassembled" "Packets rebuilt from fragments",
        UnsolicitedCached "unsolicited_data_cached" "Data that no Interest asked for, cached by forwarding.unsolicited_data",
        Probes "strategy_probes" "Interests that ASF also sent to another next hop, to measure it",
        Acknowledged "link_frames_acknowledged" "Frames on reliable links that the peer has acknowledged",
        Retransmitted "link_frames_retransmitted" "Frames on reliable links that were sent again",
        RoutesLearnt "routes_announced" "Routes added or renewed by a prefix announcement",
        Readvertised "prefixes_readvertised" "Registrations and withdrawals that NLSR or the gateway has accepted",
    }
    Drops {
        Truncated "malformed_truncated" "An element runs past its container",
        TooLarge "malformed_too_large" "A packet is over 8,800 bytes",
        UnknownPacket "malformed_unknown_packet" "Not an Interest, a Data or a link packet",
        BadName "malformed_name" "A name is missing or badly encoded",
        BadField "malformed_field" "A field is missing, out of order or of the wrong size",
        UnknownCriticalField "malformed_critical_field" "An unknown field is marked critical",
        BadParametersDigest "malformed_parameters_digest" "ApplicationParameters do not match their digest",
        BadLinkHeader "malformed_link_header" "A link header is unknown, repeated or on the wrong packet",
        BadFragment "malformed_fragment" "Fragment numbers make no sense",
        BadDescriptor "malformed_descriptor" "A memif descriptor points outside its region",
        BadHandshake "malformed_handshake" "A memif or WebSocket client broke the protocol, and was disconnected",
        BadWebSocket "malformed_websocket" "A WebSocket frame broke the protocol, which closes its face",
        ForeignFrame "foreign_frame" "An Ethernet frame is for another protocol or host",
        BadFrame "malformed_frame" "An Ethernet, IP or UDP header on a DPDK port makes no sense",
        BadChecksum "bad_checksum" "An IP, UDP or ICMP checksum on a DPDK port is wrong",
        OversizedFrame "oversized_frame" "A datagram exceeds the port's MTU; on a virtual link, turn off the sender's segmentation offload",
        HopLimit "hop_limit" "An Interest has no hops left",
        UnsupportedHash "unsupported_hash" "A CCNx Interest restricts the object by a hash other than SHA-256",
        Scope "scope" "A /localhost name came from, or would go to, a remote face",
        LocalFieldsOff "local_fields_off" "NextHopFaceId came from a face without local fields",
        Loop "loop" "An Interest came back with a nonce already seen",
        NoRoute "no_route" "An Interest has no usable next hop",
        StrategyRefused "strategy_refused" "A strategy refused an Interest for a reason of its own",
        PitFull "pit_full" "The PIT is at its limit",
        PitFaceQuota "pit_face_quota" "One face holds its whole share of the PIT",
        Unsolicited "unsolicited_data" "Data matches no pending Interest",
        LateData "late_data" "Data answers a probe after another next hop has, and serves only as a measurement",
        UnmatchedNack "unmatched_nack" "A Nack matches no Interest that we sent",
        NoBuffer "no_buffer" "A buffer pool is exhausted",
        RingFull "ring_full" "A ring between two threads is full",
        FaceGone "face_gone" "The face closed, or is down",
        NullFace "null_face" "A route leads to the null face",
        FaceLimit "face_limit" "A new peer would exceed the limit on faces",
        UnknownPeer "unknown_peer" "A stranger sent an idle frame, or reached an outgoing-only socket",
        SendQueueFull "send_queue_full" "A peer is not reading fast enough",
        SendError "send_error" "The kernel or the device refused a frame",
        LinkDown "link_down" "A DPDK port's link is down, or has taken nothing for a second",
        NoNeighbour "no_neighbour" "A next hop has not answered ARP or neighbour discovery",
        MtuTooSmall "mtu_too_small" "A packet exceeds the face's MTU, and cannot be fragmented",
        ReassemblyFull "reassembly_full" "A partial packet was evicted for a newer one",
        ReassemblyTimeout "reassembly_timeout" "A partial packet waited too long",
        LinkDuplicate "link_duplicate" "A frame came twice on a reliable link",
        LinkGaveUp "link_unacknowledged" "A frame on a reliable link was never acknowledged, and may be lost",
        Unauthorized "unauthorized" "A command or a prefix announcement failed its signature check",
        ManagementBusy "management_busy" "The management queue is full",
        CaptureFull "capture_full" "A frame was forwarded, but left out of a capture that had fallen behind",
        SsdWriteBusy "ssd_write_busy" "A segment was not written: the drives are behind, recovering or out",
        SsdWriteBudget "ssd_write_budget" "A segment was not written: the write budget is spent",
        SsdReadBusy "ssd_read_busy" "A read was treated as a miss: the drive is behind",
    }
    Gauges {
        PitEntries "pit_entries" "Pending Interests",
        DramChunks "dram_chunks" "Data packets in DRAM",
        DramSegments "dram_segments" "Segments in DRAM",
        DramBytes "dram_bytes" "DRAM that cached packets take, bookkeeping included",
        FrontBytes "front_cache_bytes" "The part of that DRAM that holds other members' segments",
        SsdSegments "ssd_segments" "Segments on SSD",
        SsdIndexBytes "ssd_index_bytes" "DRAM that the SSD index takes",
        AdmissionBytes "admission_bytes" "DRAM that the admission policy's names take",
        SsdJobs "ssd_jobs" "Reads and writes queued or in flight",
        Buffers "buffers" "Packet buffers in use",
    }
}

impl Counter {
    pub fn is_gauge(self) -> bool {
        self.group() == Group::Gauges
    }
}

impl From<Malformed> for Counter {
    fn from(reason: Malformed) -> Self {
        match reason {
            Malformed::Truncated => Self::Truncated,
            Malformed::TooLarge => Self::TooLarge,
            Malformed::UnknownPacket => Self::UnknownPacket,
            Malformed::Name => Self::BadName,
            Malformed::UnknownCriticalField => Self::UnknownCriticalField,
            Malformed::ParametersDigest => Self::BadParametersDigest,
            Malformed::LinkHeader => Self::BadLinkHeader,
            Malformed::Fragment => Self::BadFragment,
            _ => Self::BadField,
        }
    }
}

/// A number with one writer.
#[derive(Debug, Default)]
pub struct Cell(AtomicU64);

impl Cell {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}

#[derive(Debug)]
#[repr(align(64))]
pub struct Counters([Cell; Counter::ALL.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Cell::default()))
    }
}

impl Counters {
    #[inline(always)]
    pub fn bump(&self, counter: Counter) {
        self.add(counter, 1);
    }

    #[inline(always)]
    pub fn add(&self, counter: Counter, amount: usize) {
        self.0[counter as usize].add(amount as u64);
    }

    #[inline(always)]
    pub fn set(&self, gauge: Counter, level: usize) {
        self.0[gauge as usize].set(level as u64);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].get()
    }
}
