//! Zone text means what it means to BIND.

use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use anyhow::Result;
use lab::{Client, Query, RecordType};
use xdpdns::wire::{Entries, Origin, RecordText, Tokens};

use super::{Files, KEY, start, summary, transfers};

/// What `named-rrchecker` prints, if it takes the input.
fn rrchecker(arguments: &[&str], input: &str) -> Result<Option<String>> {
    let mut child = Command::new("named-rrchecker")
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    child.stdin.take().unwrap().write_all(input.as_bytes())?;
    let output = child.wait_with_output()?;
    let text = String::from_utf8(output.stdout)?;
    Ok(output.status.success().then_some(text))
}

/// In the generic form, without blanks.
fn our_reading(line: &str) -> Result<String> {
    let mut entries = Entries::default();
    let entry = entries.push(line.as_bytes())?.unwrap_or_default();
    let record =
        RecordText::read(Tokens::new(entry))?.parse_data(Origin::Labels(b"\x04zone"), 0)?;
    let hex = String::from_iter(record.data.iter().map(|byte| format!("{byte:02X}")));
    let (code, len) = (u16::from(record.record_type), record.data.len());
    Ok(format!("CLASS1TYPE{code}\\#{len}{hex}"))
}

fn expanded(line: &str) -> String {
    (1..=300).rev().fold(line.to_owned(), |line, len| {
        line.replace(&format!("HEX{len}"), &"a5".repeat(len))
            .replace(&format!("TEXT{len}"), &"x".repeat(len))
    })
}

#[test]
fn every_type_and_spelling_gives_the_bytes_that_bind_gives() -> Result<()> {
    let lines = include_str!("records.txt").lines();
    let lines = Vec::from_iter(lines.filter(|line| !line.is_empty() && !line.starts_with('#')));
    let mut differences = Vec::new();
    for &line in &lines {
        let record = expanded(line.trim_start_matches("! "));
        let theirs = rrchecker(&["-u", "-o", "zone."], &format!("IN {record}\n"))?
            .map(|text| String::from_iter(text.split_whitespace()));
        let ours = our_reading(&record);
        if ours.as_ref().ok() != theirs.as_ref() || theirs.is_none() != line.starts_with('!') {
            differences.push(format!("{line}: ours {ours:?}, BIND's {theirs:?}"));
        }
    }
    assert!(differences.is_empty(), "{differences:#?}");
    for known in rrchecker(&["-T"], "")?.unwrap().lines() {
        let has_type = |line: &&str| line.split(' ').next() == Some(known);
        assert!(lines.iter().any(has_type), "no line has type {known}");
    }
    Ok(())
}

/// It has no `$TTL` at first, and gives its name only after the SOA.
const FIRST: &str = r#"@ IN SOA ns.example. admin.example. ( ; "a comment (
        1 1h 15m
        1w 2m )
  NS ns.example.
early.example TXT "the SOA's minimum"
$ORIGIN first.rpz.
$TTL 1h30m
nx.example CNAME .
absolute.example.first.rpz. IN 5 CNAME ( *. )
text.example 1d IN TXT ( "v=DKIM1\059 k=rsa; p=(" ; why

    "two" three )
	IN 2W MX 10 Mail
$ORIGIN example
	HTTPS 1 . port=8443 alpn="h2,h3"
\101scaped CNAME \.dot.example.
"quoted" A ( 192.0.2.7 )
generic CLASS1 TYPE5 \# 1 00
\042.wild URI 1 2 "https://a.example/;"
$GENERATE 8-12/2 h${1,3,x} 7 IN A 192.0.2.${100}
$GENERATE 26-26 ${0,3,n}.nibbles MX "$ mail$$.example."
$GENERATE 1-1 strings TXT "\"a $\" b"
  TYPE65280 \# 1 00
$ORIGIN deep
@ MX 1 @
$origin rpz-ip.first.rpz.
32.66.113.0.203 CNAME .
"#;

/// As BIND writes a zone.
const SECOND: &str = "$ORIGIN .\nsecond.rpz 40 IN SOA ns.example. admin.example. 1 2 3 4 5\n\t\tNS ns.example.\n\
    $ORIGIN example.second.rpz.\nsecond\t\t50 TXT a\n\t\tLOC 1 N 2 E 3m\n$ORIGIN second.example.second.rpz.\n*\t\tCNAME .\n";

#[test]
fn zone_files_in_every_spelling_give_the_same_answers_as_in_bind() -> Result<()> {
    let files = Files::new(&[("first", FIRST), ("second", SECOND), ("key", KEY)])?;
    let (_named, site) = start(
        &files,
        "[[list]]\nname = 'first'\nsource = 'DIR/first'\n[[list]]\nname = 'second'\nsource = 'DIR/second'",
    )?;
    let (a, mx, txt) = (1, 15, 16);
    let questions = [
        ("early", txt),
        ("nx", a),
        ("absolute", a),
        ("text", txt),
        ("text", mx),
        ("text", 65),
        ("escaped", 5),
        ("quoted", a),
        ("generic", a),
        ("a.wild", 256),
        ("a.wild", 65280),
        ("h009", a),
        ("h00a", a),
        ("h00d", a),
        ("a.1.nibbles", mx),
        ("strings", txt),
        ("deep", mx),
        ("bad", a),
        ("second", txt),
        ("second", 29),
        ("a.second", a),
    ];
    let answers = |port| -> Result<Vec<String>> {
        let client = Client::tcp(
            &site.link.client.netns,
            SocketAddr::from((site.link.server.v4, port)),
        )?;
        let ask = |&(name, kind): &(&str, u16)| {
            let reply = client.ask(&Query::new(
                &format!("{name}.example"),
                RecordType::from(kind),
            ))?;
            let ttls = reply.message.answers.iter().map(|record| record.ttl);
            // That of an upstream's answer falls with time.
            let ttls = Vec::from_iter(ttls.filter(|_| name != "h00a"));
            Ok(format!("{name} {kind}: {} {ttls:?}", summary(&reply)))
        };
        questions.iter().map(ask).collect()
    };
    let expected = answers(5353)?;
    assert_eq!(expected[1], "nx 1: NXDomain []");
    assert_eq!(answers(53)?, expected);
    assert_eq!(site.list("first")?["skipped_lines"], 0);
    let config = transfers(&["first", "second"]).replace("DIR/", &files.path("").to_string_lossy());
    std::fs::write(site.daemon.config_file(), config)?;
    for command in ["reload", "lists refresh", "cache flush --all"] {
        site.cli(command)?;
    }
    assert_eq!(answers(53)?, expected);
    Ok(())
}

#[test]
fn local_records_are_served_as_they_are_written() -> Result<()> {
    let cases: [(&str, u16, &[u8]); 8] = [
        (r#"TXT "v=DKIM1\059 k=rsa""#, 16, b"\x0ev=DKIM1; k=rsa"),
        (r#"TXT ( "one" "two" )"#, 16, b"\x03one\x03two"),
        ("A ( 192.0.2.1 )", 1, &[192, 0, 2, 1]),
        (
            "HTTPS 1 . port=8443 alpn=h2",
            65,
            b"\0\x01\0\0\x01\0\x03\x02h2\0\x03\0\x02\x20\xfb",
        ),
        ("DNAME other.example.", 39, b"\x05other\x07example\0"),
        (r#"URI 1 2 "a:b""#, 256, b"\0\x01\0\x02a:b"),
        (r"TYPE65280 \# 1 00", 65280, &[0]),
        (r"PTR My\ Printer.", 12, b"\x0aMy Printer\0"),
    ];
    let records =
        (cases.iter().enumerate()).map(|(index, case)| format!("'n{index}.lan {}',", case.0));
    let site =
        Files::new(&[])?.site(&format!("local.records = [{}]", String::from_iter(records)))?;
    for (index, (text, kind, data)) in cases.into_iter().enumerate() {
        // The second reply is the kernel's.
        for _ in 0..2 {
            let reply = site.ask(&Query::new(&format!("n{index}.lan"), kind.into()))?;
            assert!(
                reply.bytes.ends_with(&xdpdns::wire::with_length(data)),
                "{text}: {:02x?}",
                reply.bytes
            );
        }
    }
    Ok(())
}
