use std::{fs, time::Duration};

use prost::Message as _;

use super::{
    Parties,
    file::LogFile,
    frames::{self, Control},
    message::{Dnstap, Exchange},
};
use crate::wire::Transport;

fn frame(payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    frames::write_data(&mut frame, |out| out.extend(payload));
    frame
}

#[test]
fn a_file_is_continued_after_its_last_whole_message_wherever_it_was_cut() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let kept = [Control::Start.frame(), frame(b"first")].concat();
    let torn = (0..frame(b"second").len()).map(|len| frame(b"second")[..len].to_vec());
    for tail in torn.chain([Control::Stop.frame()]) {
        fs::write(&path, [kept.clone(), tail].concat()).unwrap();
        let mut log = LogFile::open(&path).unwrap();
        assert!(log.append(&frame(b"third")));
        log.finish().unwrap();
        assert_eq!(
            fs::read(&path).unwrap(),
            [kept.clone(), frame(b"third"), Control::Stop.frame()].concat()
        );
    }
}

#[test]
fn a_file_that_is_emptied_under_the_writer_is_begun_anew() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let mut log = LogFile::open(&path).unwrap();
    assert!(!log.is_rotated());
    fs::write(&path, "").unwrap();
    assert!(log.append(&frame(&[7; 100])) && log.is_rotated());
    log.finish().unwrap();
    LogFile::open(&path).unwrap();
    assert_eq!(fs::read(&path).unwrap(), Control::Start.frame());
}

#[test]
fn a_file_of_anything_else_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let stream = [Control::Start.frame(), frame(b"one"), Control::Stop.frame()].concat();
    for content in [
        b"x".to_vec(),
        vec![0; 100],
        [&stream[..], &stream[..stream.len() - 1]].concat(),
    ] {
        fs::write(&path, &content).unwrap();
        assert!(
            LogFile::open(&path)
                .unwrap_err()
                .to_string()
                .contains("left as it is")
        );
        assert_eq!(fs::read(&path).unwrap(), content);
    }
    assert!(
        LogFile::open("/dev/null".as_ref())
            .unwrap_err()
            .to_string()
            .contains("not a regular file")
    );
}

#[test]
fn a_message_keeps_nothing_of_the_one_before_and_has_one_address_family() {
    let exchange = Exchange {
        parties: Parties::Client {
            client: "[2001:db8::1]:1000".parse().unwrap(),
            server: "192.0.2.1:53".parse().unwrap(),
            transport: Transport::Quic,
        },
        asked: Duration::from_secs(7),
    };
    exchange.write_response(Duration::from_secs(8), b"response", &mut Vec::new());
    let mut out = Vec::new();
    exchange.write_query(b"query", &mut out);
    assert_eq!(frames::whole(&out), (1, out.len()));
    let message = Dnstap::decode(&out[4..]).unwrap().message;
    assert_eq!(
        (message.kind, message.socket_family, message.socket_protocol),
        (5, 2, 7)
    );
    assert_eq!(
        (message.query_time_nsec, message.response_time_nsec),
        (Some(0), None)
    );
    assert_eq!(
        (message.query_address.len(), message.response_address.len()),
        (16, 0)
    );
    assert_eq!(
        (&*message.query_message, &*message.response_message),
        (&b"query"[..], &b""[..])
    );
}
