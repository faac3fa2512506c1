//! Objects' sizes, ranges, and the segments that a request stands for.

use super::*;

#[test]
fn an_object_keeps_its_size_while_the_logged_one_varies_a_little() {
    let sizes = read("key,size\n1,32760\n1,32790\n1,300\n1,90000\n1,89000\n").unwrap().0;
    assert!(sizes.iter().map(|request| request.1).eq([32760, 32760, 300, 90000, 90000]));
}

#[test]
fn a_range_asks_for_the_segments_that_it_covers() {
    let rows = "1,100000,-1,-1\n1,100000,40000,70000\n1,100000,99000,-1\n";
    let (requests, summary) = read(format!("cacheKey,objectSize,rangeStart,rangeEnd\n{rows}")).unwrap();
    assert_eq!((objects(&requests), summary.requests), (vec![0, 1, 2, 3, 1, 2, 3], 3));
    assert_eq!((requests[2].1, requests[3].1, requests[6].1), (32768, 1696, 1696));
    let unknown = read(text("", &WEB.replace(" 200 ", " 206 "))).unwrap().1;
    assert!(unknown.warnings[0].starts_with("24 requests were for ranges"));
}

#[test]
fn a_download_counts_once_for_each_segment() {
    for name in [
        |chunk| format!("/v/seg={chunk}"),
        |chunk| format!("ndn:/v/%00%{chunk:02X}"),
        |chunk| format!("ccnx:/v/chunk={chunk}"),
    ] {
        // Two consumers side by side, and then one that asks backwards.
        let chunks = (0..10).flat_map(|chunk| [chunk, chunk]).chain((0..10).rev());
        let names: String = chunks.map(|chunk: u32| name(chunk) + "\n").collect();
        let (requests, summary) = read(&names).unwrap();
        assert_eq!((objects(&requests), summary.chunks), (vec![0, 0, 1, 1, 1, 0], 30));
        assert!(summary.uses_sizes && requests.iter().map(|request| request.1 / 4096).eq([8, 8, 2, 2, 2, 8]));
        assert_eq!(read_with(&names, |options| options.segment_chunks = 1).unwrap().1.requests, 30);
    }
}

#[test]
fn files_with_and_without_sizes_are_refused_in_any_order() {
    let (log, list) = (text("", WEB), text("", "/f/<k>"));
    let (log, list) = (("access.log", log.as_bytes()), ("keys.txt", list.as_bytes()));
    for archive in [tar(&[log, list]), tar(&[list, log])] {
        assert_refused(&archive, "\"keys.txt\"");
        assert_refused(&archive, "no sizes");
        assert_eq!(read_with(archive, |options| options.sizes = Sizes::Ignored).unwrap().1.requests, 48);
    }
}

#[test]
fn a_range_is_used_or_said_to_be_ignored() {
    let web = r#"::1 - - [03/Mar/2026:10:00:00 +0000] "GET /f HTTP/1.1" 206 32768 "-" "c" "#;
    for (head, row) in [
        ("url,status,bytes,range\n", "/f,206,32768,<r>".into()),
        ("url,status,bytes,asked\n", "/f,206,32768,<r>".into()),
        ("", format!("{web}\"<r>\"")),
        ("", format!("{web}range=\"<r>\"")),
    ] {
        let row = |at: u64| row.replace("<r>", &format!("bytes={}-{}", at << 15, (at << 15) + 32767)) + "\n";
        let saved = head.to_owned() + &[0, 1, 2, 1].map(row).concat();
        let (requests, summary) = read(&saved).unwrap();
        assert_eq!((objects(&requests), summary.warnings), (vec![0, 1, 2, 1], vec![]), "{saved}");
        let summary = read_with(&saved, |options| options.sizes = Sizes::Ignored).unwrap().1;
        assert!(summary.warnings[0].starts_with("4 requests give a range, which is ignored"));
    }
    let last_bytes = read("url,status,bytes,range\n/f,206,500,bytes=-500\n").unwrap().1;
    assert!(last_bytes.warnings[0].contains("start of the object"));
}

#[test]
fn a_doubtful_size_is_refused_and_a_changed_one_is_counted() {
    for size in ["12.000", "12,000", "1.234.567"] {
        assert_refused(format!("url;size\n/a;{size}\n"), "thousands");
    }
    assert_eq!(read("key,size\n1,12011.000\n2,12.0\n").unwrap().0, [(1, 12011), (2, 12)]);
    assert_is_run(text("url,content_length,bytes_transferred\n", "/<k>,<i>,<s>").as_bytes(), true);
    assert_refused(text("url,content_length,octets_served\n", "/<k>,<i>,<s>"), "--size-column");
    assert_is_run(text("url,content_length,request_bytes\n", "/<k>,<s>,<i>").as_bytes(), true);
    assert!(read("url,size\n/a,9000\n/a,15000\n").unwrap().1.warnings[0].contains("another size"));
}
