//! Starts DPDK's environment with exactly the devices that were asked for, and never any other.

use std::ffi::{CStr, CString};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};

use super::interface::Interface;
use super::sys;
use super::xdp::Filter;
use crate::face::card::DpdkPort;

/// `net_af_packet` has fixed frames, 2,048 bytes unless told. These hold an MTU of 9,000.
const AF_PACKET_FRAME_BYTES: u16 = 10240;

/// DPDK leaves it to its caller to keep calls that set up, query or close a device from running at once. Receiving
/// and sending do not take this lock.
static CONTROL: Mutex<()> = Mutex::new(());

pub fn lock_control() -> MutexGuard<'static, ()> {
    CONTROL.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For the control thread, which must not wait while a device is recovered.
pub fn try_lock_control() -> Option<MutexGuard<'static, ()>> {
    // Any other holder is done in a moment.
    (0..20).find_map(|_| {
        CONTROL.try_lock().inspect_err(|_| std::thread::sleep(std::time::Duration::from_micros(100))).ok()
    })
}

pub fn describe(error: i32) -> String {
    // SAFETY: DPDK returns a terminated string that lasts until this thread's next such call.
    unsafe { CStr::from_ptr(sys::h2c_dpdk_strerror(error)) }.to_string_lossy().into_owned()
}

fn is_af_packet(port: &DpdkPort) -> bool {
    port.name().starts_with("net_af_packet")
}

/// The size of receive buffer that the driver needs, whatever the MTU.
pub fn data_room(port: &DpdkPort) -> u16 {
    match is_af_packet(port) {
        true => port.argument("framesz").and_then(|size| size.parse().ok()).unwrap_or(AF_PACKET_FRAME_BYTES),
        false => 2048,
    }
}

pub fn device_arguments(port: &DpdkPort, filter: Option<&Filter>) -> String {
    let mut device = port.device.clone();
    if is_af_packet(port) && port.argument("framesz").is_none() {
        device += &format!(
            ",framesz={AF_PACKET_FRAME_BYTES},blocksz={},framecnt=1536",
            12 * u32::from(AF_PACKET_FRAME_BYTES)
        );
    }
    device + &filter.map(|filter| format!(",xdp_prog={}", filter.path())).unwrap_or_default()
}

fn arguments(
    ports: &[DpdkPort],
    filters: &[Option<Filter>],
    extra: &[String],
    threads: usize,
) -> Result<Vec<String>> {
    let is_given =
        |flags: &[&str]| extra.iter().any(|given| flags.iter().any(|flag| given.starts_with(flag)));
    let mut arguments: Vec<String> =
        ["h2c", "--no-telemetry", "--no-shconf", "--log-level=*:warning"].map(Into::into).into();
    if !is_given(&["-l", "-c", "--lcores"]) {
        // One lcore, so that DPDK starts no threads of its own. Its control threads go on the other cores.
        arguments.push(format!("--lcores=0@{}", nix::sched::sched_getcpu()?));
    }
    let has_cards = ports.iter().any(DpdkPort::is_pci);
    if !has_cards {
        arguments.push("--no-pci".into());
    }
    if !is_given(&["--no-huge", "--in-memory", "--huge-dir", "--socket-mem", "-m"]) {
        // Virtual devices do no DMA, so they can leave the huge pages to the cache.
        let memory = if has_cards {
            vec!["--in-memory".into()]
        } else {
            vec![
                "--no-huge".into(),
                format!("-m{}", 32 + ports.iter().map(|port| port.memory_bytes(threads) >> 20).sum::<u64>()),
            ]
        };
        arguments.extend(memory);
    }
    for (port, filter) in ports.iter().zip(filters) {
        if let Some((interface, mtu)) = port
            .argument("iface")
            .and_then(|name| Some((name, Interface::named(name.as_bytes()).ok()?.mtu()?)))
        {
            ensure!(
                u32::from(port.mtu) <= mtu,
                "dpdk.port.mtu is {}, but {interface:?} carries at most {mtu}",
                port.mtu
            );
        }
        let device = device_arguments(port, filter.as_ref());
        arguments.push(format!("{}={device}", if port.is_pci() { "--allow" } else { "--vdev" }));
    }
    arguments.extend_from_slice(extra);
    Ok(arguments)
}

/// ena notices that its card has failed, and asks for a reset, only from a timer.
fn run_timers() -> ! {
    loop {
        std::thread::sleep(std::time::Duration::from_secs(1));
        let _control = lock_control();
        // SAFETY: this is the thread that started DPDK.
        unsafe { sys::h2c_dpdk_run_timers() }
    }
}

/// `threads` is the most that will have queues on one port.
pub fn init(ports: &[DpdkPort], filters: &[Option<Filter>], extra: &[String], threads: usize) -> Result<()> {
    static STARTED: AtomicBool = AtomicBool::new(false);
    ensure!(!STARTED.swap(true, Ordering::SeqCst), "DPDK can start only once in a process");
    let arguments = arguments(ports, filters, extra, threads)?;
    let strings =
        arguments.iter().map(|argument| CString::new(argument.as_str())).collect::<Result<Vec<_>, _>>();
    let strings = strings.context("a DPDK argument holds a zero byte")?;
    let _control = lock_control();
    // DPDK pins the thread that starts it, so that is a thread of its own.
    let ((tell, started), has_cards) = (std::sync::mpsc::channel(), ports.iter().any(DpdkPort::is_pci));
    std::thread::Builder::new().name("h2c-dpdk".into()).spawn(move || {
        let argv = strings
            .into_iter()
            .map(CString::into_raw)
            .chain([std::ptr::null_mut()])
            .collect::<Vec<_>>()
            .leak();
        // SAFETY: `argv` is a terminated array of terminated strings, all leaked, as DPDK may keep them.
        let error = unsafe { sys::h2c_dpdk_init(argv.len() as i32 - 1, argv.as_mut_ptr()) };
        if tell.send(error).is_ok() && error == 0 && has_cards {
            run_timers();
        }
    })?;
    match started.recv().map_err(|_| anyhow!("DPDK's start-up thread died"))? {
        0 => Ok(()),
        error => Err(anyhow!("DPDK did not start with {:?}: {}", &arguments[1..], describe(error))),
    }
}
