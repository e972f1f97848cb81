//! The bytes of every type are compared with BIND's in the end-to-end tests.

use super::*;

fn data(text: &str) -> Result<Vec<u8>, String> {
    let record = RecordText::read(Tokens::new(text.as_bytes()));
    let parsed = record.and_then(|record| record.parse_data(Origin::Labels(b"\x04zone"), 0));
    parsed
        .map(|record| record.data.into())
        .map_err(|why| why.to_string())
}

fn generated(line: &str) -> Result<Vec<String>, TextError> {
    let generator = Generator::new(Tokens::new(line.as_bytes()))?;
    let entries = Vec::from_iter(generator.entries());
    assert!(entries.concat().len() as u64 <= generator.size());
    let text = |entry: &Vec<u8>| String::from_utf8_lossy(entry).trim().to_owned();
    Ok(entries.iter().map(text).collect())
}

#[test]
fn escapes_are_decimal_and_quotes_hold_within_parentheses() {
    assert_eq!(
        data(r#"TXT ( "a\059 (" b\"\255 )"#).unwrap(),
        b"\x04a; (\x03b\"\xff"
    );
}

#[test]
fn only_a_target_that_is_looked_up_loses_its_letter_case() {
    assert_eq!(data("PTR Up").unwrap(), b"\x02Up\x04zone\0");
    for alias in ["CNAME Up.", "DNAME Up.", r"CNAME \# 4 02557000"] {
        assert_eq!(data(alias).unwrap(), b"\x02up\0");
    }
}

#[test]
fn data_that_fits_no_reply_is_refused() {
    let strings = |count| format!("TXT {}", format!("{} ", "x".repeat(255)).repeat(count));
    assert_eq!(data(&strings(253)).unwrap().len(), 253 * 256);
    assert!(data(&strings(254)).unwrap_err().contains("fit a reply"));
    let parameter = format!("HTTPS 1 . key9={}", "x".repeat(65_540));
    assert!(data(&parameter).unwrap_err().contains("fit a reply"));
}

#[test]
fn an_entry_that_is_too_long_takes_no_more_memory_and_is_refused_at_its_end() {
    let (mut entries, line) = (Entries::default(), vec![b'x'; 100_000]);
    assert_eq!(entries.push(b"a TXT ("), Ok(None));
    for _ in 0..20 {
        assert_eq!(entries.push(&line), Ok(None));
    }
    assert!(format!("{entries:?}").matches("120").count() < 4 * line.len());
    assert!(entries.push(b")").is_err());
    assert_eq!(entries.push(b"next ; why"), Ok(Some(&b"next "[..])));
}

#[test]
fn generate_writes_its_counter_in_every_base() {
    assert_eq!(
        generated(r"9-30/17 h$.${-9,3}.${1,0,x}.${1,2,X}.${0,0,o}.${1,5,n} TXT $$\$").unwrap(),
        [
            r"h9.000.a.0A.11.a.0.0 TXT \$\$",
            r"h26.017.1b.1B.32.b.1.0 TXT \$\$"
        ]
    );
    for bad in [
        "",
        "2-1 a",
        "1-2/0 a",
        "1-9999999999 a",
        "1-2 ${",
        "1-2 ${-2}",
        "1-2 ${0,999}",
        "1-2 ${0,0,q}",
    ] {
        assert!(generated(bad).is_err(), "{bad}");
    }
}
