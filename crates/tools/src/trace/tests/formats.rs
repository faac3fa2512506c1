//! Each format is recognised and read, and what is no request is left out or refused.

use super::*;

const FORMATS: [(&str, &str, &str); 47] = [
    ("lines", "", "<k>"),
    ("lines", "Block\n", "<k>.0"),
    ("lines", "url\n", "/f/<k>"),
    ("lines", "", "https://a.example/c_fill,w_80/<k>.png"),
    ("lines", "", "\"/tile/3,<k>\""),
    ("lines", "", "/my films/part <k>.mp4"),
    ("csv", "time,URL,size\n", "<i>,\"/f?x=<k>,2\",<s>"),
    ("csv", "id;Name;Size (bytes)\n", "<i>;/f/<k>;<s>,0"),
    ("csv", "\tkey\tsize\tnote\n", "<i>\t<k>.0\t<s>.0\t"),
    ("csv", "name,path,bytes\n", "user<u>,/f/<k>,<s>"),
    ("csv", "name,resource,bytes\n", "user<u>,/f/<k>,<s>"),
    ("csv", "host|path|length\n", "Site<k>.example|/|<s>"),
    ("csv", "host\tlogname\tmethod\turl\tresponse\tbytes\n", "pc<u>.example\t-\tGET\t/f/<k>\t200\t<s>"),
    ("csv", "# time, object, size, next_access_vtime\n", "<i>, <k>, <s>, -1"),
    ("csv", "time id size\n", "<i>  <k> <s>"),
    ("csv", "\"time,key,size\"\n", "\"<i>,<k>,<s>\""),
    ("csv", "when,what\n", "<i>,/f/<k>"),
    ("csv", "request,status,bytes\n", "\"GET /f/<k> HTTP/2.0\",200,<s>"),
    ("csv", "key,op,size,op_count,key_size\n", "<k>,GET,<s>,1,40"),
    ("csv", "timestamp,cacheKey,OpType,objectSize,responseSize\n", "<i>,ab<k>,1,<s>,<u>"),
    ("csv", "relative_unix\thashed_path_query\timage_type\tresponse_size\n", "<i>\t-9<k>\tjpeg\t<s>"),
    ("csv", "", "<i>\t-9<k>\tpng\t<s>\t0.0<u>"),
    ("csv", "", "0,ns:<k>:x,19,<s>,<u>,get,0,"),
    ("csv", "", "201602010000<i> 5f <k> m <s> 1 PHONE <u>"),
    ("csv", "", "<i> <k> <s>"),
    ("csv", "", "0 <k> <s> <u> 0"),
    ("csv", "", "/f/<k>,<s>"),
    ("csv", "", "2026-03-03T10:00:<i>Z user<u> GET /f/<k> 200 <s>"),
    (
        "squid",
        "",
        "17000000<i>.120    9 192.0.2.1 TCP_MISS/200 <s> GET http://a.example/<k> - DIRECT/- text/html",
    ),
    ("web", "", WEB),
    ("web", "", r#"s<k>.example:80 ::1 - al [03/Mar/2026:10:00:<i> +0100] "GET / HTTP/1.0" 200 <s>"#),
    ("web", "", r#"::1 - - [03/Mar/2026:10:00:<i> +0100] "GET / HTTP/1.1" 200 <s> "-" "c" "s<k>.example""#),
    (
        "web",
        "",
        r#"Mar 3 10:00:<i> w<u> nginx: ::1 - - [03/Mar/2026:10:00:<i> +0100] "GET /<k> HTTP/1.1" 200 <s>"#,
    ),
    (
        "web",
        "",
        r#"lb haproxy[9]: ::1:5<i> [03/Mar/2026:10:00:<i>.1] a b/c 0/0/1/2/3 200 +<s> - - ---- 1/1/0/0/0 0/0 {s<k>.example|x} "GET / HTTP/1.1""#,
    ),
    (
        "web",
        "",
        r#"h2 2026-03-03T10:00:<i>.1Z app/a/1 ::1:5 ::2:80 0.1 0.1 0.1 200 200 3<u> <s> "GET https://a.example:443/<k> HTTP/2.0" "c" - -"#,
    ),
    (
        "web",
        "",
        r#"0f b<k> [03/Mar/2026:10:00:<i> +0000] ::1 - R<i> REST.GET.OBJECT x "GET /x HTTP/1.1" 200 - <s> <s> 7 6 "-" "c""#,
    ),
    (
        "web",
        "",
        r#"[2026-03-03T10:00:<i>.1Z] "GET / HTTP/2" 200 - 0 <s> 4 3 "-" "c" "r<i>" "s<k>.example" "[::2]:80""#,
    ),
    (
        "web",
        "",
        r#"[2026-03-03T10:00:<i>.1Z] "GET /<k> HTTP/2" 200 - via_upstream - "-" 0 <s> 4 3 "-" "c" "r<i>" "s" "-""#,
    ),
    ("web", "", r#"t=<i> request="GET /<k> HTTP/1.1" status=200 bytes=<s>"#),
    (
        "web",
        "",
        r#"{"log":"::1 - - [03/Mar/2026:10:00:<i> +0100] \"GET /<k> HTTP/1.1\" 200 <s>\n","stream":"stdout"}"#,
    ),
    (
        "w3c",
        "#Version: 1.0\n#Fields: date time sc-bytes cs-method cs(Host) cs-uri-stem sc-status cs-uri-query\n",
        "2026-03-03\t10:00:<i>\t<s>\tGET\td.example\t/f\t200\tv=<k>",
    ),
    (
        "json",
        "",
        r#"{"ts":<i>.5,"request":{"method":"GET","host":"s<k>.example","uri":"/","headers":{"Name":["<u>"]}},"size":<s>,"status":200}"#,
    ),
    (
        "json",
        "",
        r#"{"ClientHost":"::<u>","DownstreamContentSize":<s>,"DownstreamStatus":200,"RequestContentSize":0,"RequestHost":"a","RequestPath":"/<k>"}"#,
    ),
    (
        "json",
        "",
        r#"{"ClientRequestHost":"a","ClientRequestURI":"/<k>","EdgeResponseBytes":<s>,"EdgeResponseStatus":200,"RayID":"<i>"}"#,
    ),
    (
        "json",
        "",
        r#"{"httpRequest":{"requestUrl":"https:\/\/a\/<k>","requestSize":"9","responseSize":"<s>"},"resource":{"labels":{"name":"<u>"}}}"#,
    ),
    (
        "nfd",
        "1.0 INFO: [nfd.FaceTable] Added face id=1\n",
        "<i>.5 DEBUG: [nfd.Forwarder] onIncomingInterest in=(26<u>,0) interest=/f/<k> nonce=0\n<i>.6 DEBUG: [nfd.Forwarder] onOutgoingInterest out=9 interest=/f/<k>",
    ),
    (
        "ndndump",
        "",
        "<i>.1 IP ::1 > ::2, UDP, length 30, INTEREST: /f/<k>?MustBeFresh&Nonce=<i>\n<i>.2 IP ::2 > ::3, UDP, length 30, INTEREST: /f/<k>?Nonce=<i>\n<i>.3 IP ::2 > ::1, UDP, length 90, DATA: /f/<k>",
    ),
];

#[test]
fn every_text_format_gives_the_same_requests_however_it_was_saved() {
    assert_is_run(text("", "item <k>").as_bytes(), false);
    for (format, head, row) in FORMATS {
        let clean = text(head, row);
        let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| {
            format!("{mark}{clean}").encode_utf16().flat_map(order).collect()
        };
        let texts = [
            clean.clone(),
            format!("\u{feff}{clean}"),
            clean.replace('\n', "\r\n"),
            clean.replace('\n', "\r"),
            clean.replace('\n', " \n\n"),
            format!("Requests of May\n\n{}", clean.trim_end_matches('\n')),
        ];
        let encoded = [
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
        ];
        for saved in texts.map(String::into_bytes).into_iter().chain(encoded) {
            assert_eq!(assert_is_run(&saved, row.contains("<s>")).format, format, "{row}");
        }
    }
}

#[test]
fn a_json_list_may_be_laid_out_in_any_way() {
    let list = format!(
        "[\n{}]",
        text("", " {\n  \"url\": \"/}\\\" <k>\",\n  \"bytes\": <s>\n },").trim_end_matches([',', '\n'])
    );
    assert_is_run(list.as_bytes(), true);
    assert_is_run(list.replace('\n', "").as_bytes(), true);
    assert!(read(&list[..list.len() - 1]).unwrap_err().contains("cut short"));
}

#[test]
fn fields_may_change_within_a_w3c_log() {
    let log = "#Fields: cs-uri-stem sc-bytes\n/a 5000\n/b\n#Fields: sc-bytes c-ip cs-uri-stem\n5000 ::1 /a\n7 ::1 /c\n";
    let (requests, summary) = read(log).unwrap();
    assert_eq!((objects(&requests), requests[2].1, summary.left_out.len()), (vec![0, 0, 1], 7, 1));
}

#[test]
fn numbers_are_their_own_objects() {
    for saved in [
        &b"7\n300\n7\n"[..],
        b"7.0\n3.000000e+02\n7.00\n",
        b"#time,key\n1,7\n#N/A,300\n# a note\n3,7",
        b"key,size\n7,1\n\xef\xbb\xbfkey,size\n300,1\n7,1",
        b"\0\0\0\x07\0\0\x01\x2c\0\0\0\x07",
    ] {
        assert!(
            read(saved).unwrap().0.iter().map(|request| request.0).eq([7, 300, 7]),
            "{}",
            saved.escape_ascii()
        );
    }
}

#[test]
fn columns_are_chosen_by_title_or_number() {
    for (head, row, key, size) in [
        ("a,Block No,c\n", "<u>,<k>,<s>", "block no", "C"),
        ("a,b,c\n", "<u>,<k>,<s>", "2", "3"),
        ("", "<s> <u> <k>", "3", "1"),
        ("", r#"{"a":{"b":<k>},"c":{"d":<s>},"url":"/"}"#, "a.b", "d"),
        ("", r#"<k> "GET / HTTP/1.1" 200 0 <s>"#, "1", "5"),
    ] {
        let chosen = Chosen { key: Some(key.into()), size: Some(size.into()), ..Chosen::default() };
        let requests = read_with(text(head, row), |options| options.columns = chosen).unwrap().0;
        assert_eq!(requests, RUN.map(|object| (object, self::size(object))), "{row}");
    }
    let hosts = text("host,url\n", "s<u>.example,/<k>");
    assert_eq!(read_with(&hosts, |options| options.columns.host = Some("none".into())).unwrap().1.objects, 8);
    assert!(read(&hosts).unwrap().1.objects > 8);
}

#[test]
fn what_is_ambiguous_or_broken_is_refused_with_its_cause() {
    let mostly_other = text(&text("", WEB), "an error\nanother");
    for (saved, words) in [
        (text("", "<u>,<k>"), "--column"),
        (text("", "<i> <u> <k>000"), "--column"),
        (text("name,key\n", "user<u>,<k>"), "either \"key\" or \"name\""),
        (text("a,b\n", "<i>,<k>"), "--column"),
        (text("name,thing,bytes\n", "user<u>,<k>,<s>"), "either \"name\" or \"thing\""),
        (text("", "/f/<k>,curl/8.<u>"), "--column"),
        (text("", "/tile/3,<k>"), "--trace-format lines"),
        (text("", "<i> /from/<u> /to/<k>"), "--column"),
        (text("", r#"{"a":<k>}"#), "--column"),
        (mostly_other, "48 of a file's 72 records cannot be read (the first is line 25"),
        (text("", &WEB.replace("GET", "POST")), "24 (method POST)"),
        ("key,size\n1,2\n3;4\n".into(), "line 3: it has fewer cells"),
        ("key,size\n1,2\n\"3,4\n".into(), "line 3: a quote"),
        ("time,name\n1,/a\n\n2,\n".into(), "line 4: the key's column is empty"),
        ("name,size\n/a,1\n/b,c,2\n".into(), "line 3: it has more cells"),
        ("key,size\n1,2\n3,1.5\n".into(), "line 3: its size"),
        ("key\n1.23457E+15\n".into(), "lost digits"),
        ("\0\0\0\x01\0\0".into(), "after 1 of them"),
        ("PK\x03\x04\0\0\0\0".into(), "zip"),
        ("\n\n".into(), "no requests"),
    ] {
        let result = read(&saved);
        assert!(result.as_ref().is_err_and(|error| error.contains(words)), "{words}: {result:?}");
    }
}

#[test]
fn what_a_cache_would_not_serve_is_left_out_and_counted() {
    let line =
        |request: &str, status| format!("::1 - - [03/Mar/2026:10:00:00 +0000] \"{request}\" {status} 9\n");
    let others =
        [("POST /f/7 HTTP/1.1", 200), ("HEAD /f/7 HTTP/1.1", 200), ("GET /f/7 HTTP/1.1", 304), ("-", 400)];
    let log = text(&others.map(|(request, status)| line(request, status)).concat(), WEB) + "::1 - - [03/Mar";
    assert_eq!(
        assert_is_run(log.as_bytes(), true).left_out_text(),
        "1 (connections with no request), 1 (lines with no quoted request), 1 (method HEAD), 1 (method POST), 1 (status 304)"
    );
    assert_eq!(read_with(log, |options| options.keeps_every_request = true).unwrap().1.requests, 27);

    let (requests, summary) =
        read("0,a,b,3,9,1,get,0\n0,c,1,9,1,set,5\n".to_owned() + &text("", "0,a,1,9,1,gets,0")).unwrap();
    assert_eq!((&objects(&requests)[..3], summary.left_out["method set"]), (&[0, 1, 1][..], 1));
    assert_eq!(read("key,op,size,op_count\n1,GET,5,3\n1,SET,5,2\n2,GET,0,1\n").unwrap().0, [(1, 5); 3]);
}

#[test]
fn odd_keys_and_odd_order_get_a_warning() {
    let warnings =
        |text: String| read_with(text, |options| options.sizes = Sizes::Ignored).unwrap().1.warnings.concat();
    assert!(warnings(text("", "/<i>")).contains("distinct"));
    assert!(warnings(text("/other\n", "/same")).contains("the same"));
    assert!(warnings(text("time,key\n99,1\n", "<i>,<k>")).contains("earlier time"));
    assert_eq!(warnings(text("time,key\n", "<i>,<k>")), "");
    assert!(!read("/a\x1b[2J\u{9b}\n").unwrap().1.layout_text().contains(['\x1b', '\u{9b}']));
}

#[test]
fn a_binary_is_read_only_if_it_looks_like_keys_or_oracle_records() {
    let mut rng = fastrand::Rng::with_seed(1);
    let keys: Vec<u64> = crate::traffic::workload::zipf(50_000, 0.8, 1).take(6000).collect();
    let file = |record: &dyn Fn(u32, u64) -> Vec<u8>| {
        (0..).zip(&keys).flat_map(|(at, &key)| record(at, key)).collect::<Vec<_>>()
    };
    let hash = |key: u64| counts::mix(key + 1);
    for (format, saved) in [
        ("keys", file(&|_, key| (key as u32).to_be_bytes().into())),
        ("keys", file(&|_, key| (key as u32).to_le_bytes().into())),
        ("keys", file(&|_, key| (hash(key) as u32).to_be_bytes().into())),
        (
            "oracle",
            file(&|at, key| {
                [&(at / 9).to_le_bytes()[..], &hash(key).to_le_bytes(), &[9, 0, 0, 0], &[255; 8]].concat()
            }),
        ),
    ] {
        let (requests, summary) = read(saved).unwrap();
        assert_eq!((summary.format, objects(&requests)), (format, pattern(keys.iter().copied())));
    }
    for saved in [
        file(&|at, key| (if at % 2 == 0 { key as u32 % 50 } else { 9_000_000 + at }).to_be_bytes().into()),
        file(&|at, _| (at + (3 << 30)).to_be_bytes().into()),
        file(&|at, _| (hash((at % 100).into()) as u32).to_be_bytes().into()),
    ] {
        assert_eq!(read(saved).unwrap().1.requests, 6000);
    }
    let unknown = [
        std::iter::repeat_with(|| rng.u8(..)).take(24_000).collect(),
        vec![0; 24_000],
        file(&|_, key| key.to_be_bytes().into()),
        file(&|_, key| key.to_le_bytes().into()),
        file(&|_, key| hash(key).to_le_bytes().into()),
        file(&|_, key| (key as f64).to_le_bytes().into()),
        file(&|at, key| [1_700_000_000 + at, key as u32].map(u32::to_be_bytes).concat()),
        file(&|at, key| [at, key as u32, 500 + key as u32 * 9].map(u32::to_le_bytes).concat()),
        file(&|at, key| [at.into(), key, 500 + key * 9].map(u64::to_le_bytes).concat()),
        file(&|at, key| [&at.to_le_bytes()[..], &hash(key).to_le_bytes(), &[1]].concat()),
    ];
    for (at, saved) in unknown.iter().enumerate() {
        assert!(read(saved).is_err_and(|error| error.contains("--trace-format keys")), "{at}");
    }
}

#[test]
fn records_in_a_list_inside_an_object_are_refused_with_a_remedy() {
    let list = text("", r#"{"url":"/<k>","bytes":<s>},"#).replace('\n', "");
    let wrapped = |list: &str| format!("{{\"data\":[{}]}}\n", list.trim_end_matches(','));
    let after_single_records = wrapped(r#"{"url":"/1","bytes":5}"#).repeat(1100) + &wrapped(&list);
    for saved in [
        wrapped(&list),
        wrapped(&list).replace('{', "{\n"),
        after_single_records,
        wrapped(&list.repeat(2000)),
    ] {
        assert_refused(saved, "jq -c '.data[]'");
    }
    assert_refused(r#"{"url":["/a","/b"]}"#, "several records");
    assert_is_run(text("", r#"{"url":"/<k>","bytes":<s>,"via":[{"a":1},{"a":2}]}"#).as_bytes(), true);
}

#[test]
fn a_json_field_that_comes_late_is_used_or_named() {
    let early = "{\"url\":\"/get\",\"query\":null}\n".repeat(1100);
    let summary = read(text(&early, r#"{"url":"/get","query":"id=<k>"}"#)).unwrap().1;
    assert_eq!(summary.objects, 9);
    assert!(summary.notes[0].contains("\"query\" first comes in line 1101"));
    assert_eq!(read(text(&early, r#"{"url":"/<k>","status":404}"#)).unwrap().1.requests, 1100);
    assert!(
        read(text(&early, r#"{"url":"/","host":"s<k>"}"#)).unwrap().1.warnings.concat().contains("\"host\"")
    );
}

#[test]
fn only_a_site_before_the_client_is_the_host() {
    for word in [
        "HIT<u>",
        "MISS",
        "2001:db8::<u>",
        "fe80::<u>",
        "10.0.0.<u>:80",
        "2026-03-03T10:00:<i>.1Z",
        "10:00:<i>",
        "f3a<i>",
    ] {
        let summary = assert_is_run(text("", &format!("{word} {WEB}")).as_bytes(), true);
        assert_eq!(summary.key_field, "the URL in the quoted request");
    }
    assert!(read(text("", &format!("wiki<u> {WEB}"))).unwrap().1.notes[0].contains("--host-column"));
    assert!(read(text("", &format!("wiki<u>:80 {WEB}"))).unwrap().1.objects > 8);
    let warnings = read(text("", &format!("s<i>.example {WEB}"))).unwrap().1.warnings;
    assert!(warnings.iter().any(|text| text.contains("distinct") && text.contains("--host-column none")));
}

#[test]
fn hosts_with_the_same_content_get_a_warning() {
    let warns = |saved: &str, host: Option<&str>| {
        let summary = read_with(saved, |options| options.columns.host = host.map(Into::into)).unwrap().1;
        summary.warnings.concat().contains("several hosts")
    };
    let table = text("host,uri_path,bytes\n", "web<u>,/<k>,<s>");
    assert!(warns(&table, None) && warns(&text("", &format!("{WEB} origin<u>.example")), None));
    assert!(!warns(&table, Some("host")) && !warns(&table, Some("none")));
    assert!(!warns(&text("host,url,bytes\n", "s<u>.example,/<k>,1<u><s>"), None));
}

#[test]
fn the_lines_of_an_error_log_are_no_requests() {
    let row = r#"2026/03/03 10:00:<i> [error] 9#9: *1 open() failed, client: ::1, server: _, request: "GET /x HTTP/1.1", host: "a""#;
    let errors = text("2026/03/03 10:00:00 [notice] 9#9: start worker processes\n", row);
    assert_refused(&errors, "error log");
    assert_eq!(
        assert_is_run(text(&errors, WEB).as_bytes(), true).left_out_text(),
        "25 (lines of nginx's error log)"
    );
}

#[test]
fn a_method_and_a_status_are_known_by_their_content_too() {
    let head = "url,bytes,request_type,outcome\n/a,5,POST,200\n/a,5,GET,404\n";
    let summary = assert_is_run(text(head, "/<k>,<s>,GET,200").as_bytes(), true);
    assert_eq!(summary.left_out_text(), "1 (method POST), 1 (status 404)");
    assert!(summary.layout_text().contains("method    \"request_type\"\n  status    \"outcome\""));
    assert!(read(text("url,bytes\n", "/<k>,<s>")).unwrap().1.layout_text().contains("status    not checked"));
}

#[test]
fn zero_bytes_spoil_no_more_than_their_line() {
    let log = text("", WEB);
    let starts: Vec<_> = log.match_indices('\n').map(|(at, _)| at + 1).collect();
    for len in [1, 2000, 200_000] {
        let zeros = "\0".repeat(len);
        for hole in [zeros.clone(), format!("192.0.2{zeros}x\n")] {
            for at in [starts[2], starts[20], log.len()] {
                let summary = assert_is_run([&log[..at], &hole, &log[at..]].concat().as_bytes(), true);
                assert_eq!(summary.left_out_text(), "1 (lines with zero bytes)");
            }
        }
        assert_is_run((zeros + &log).as_bytes(), true);
    }
    assert_refused(log.clone() + &log.repeat(2).replace("", "\0"), "UTF-16");
}

#[test]
fn numbered_titles_and_totals_are_no_requests() {
    for saved in [
        text(",0,1\n", "<i>,<k>,<s>"),
        text("0,1\n", "/f/<k>,<s>"),
        text("url,size\n", "/f/<k>,<s>") + "Total,123456\n",
        text("time,key,size\n", "<i>,<k>,<s>") + "Grand Total,,123456\n",
    ] {
        assert_is_run(saved.as_bytes(), true);
    }
    assert_eq!(read("key,size\napple,5\ntotal,6\n").unwrap().1.requests, 2);
}
