//! DNS over TCP (RFC 7766).

use std::io::Write;
use std::net::Shutdown;

use anyhow::Result;
use lab::{Answer, Family, Query, Reply, read_frame, write_frame};

use crate::site::{Site, answering, holding, on_sockets};

#[test]
fn a_slow_query_does_not_hold_back_a_later_one() -> Result<()> {
    let site = Site::new(holding, on_sockets)?;
    let client = site.tcp(Family::V6)?;
    client.send(&Query::a("held.test").id(1))?;
    client.ask(&Query::a("quick.test").id(2))?;
    site.upstream
        .wait_for("held.test", 0)?
        .reply(&Answer::a(300));
    let late = client.receive()?;
    assert_eq!((late.id(), late.ttls().len()), (1, 1));
    Ok(())
}

#[test]
fn pipelined_queries_are_all_answered_however_the_stream_is_cut() -> Result<()> {
    let site = Site::new(answering, on_sockets)?;
    let mut bytes = Vec::new();
    for id in 0..200 {
        write_frame(&mut bytes, &Query::a(&format!("n{id}.test")).id(id).bytes())?;
    }
    for piece in [bytes.len(), 7] {
        let mut stream = site.stream()?;
        bytes
            .chunks(piece)
            .try_for_each(|piece| stream.write_all(piece))?;
        let mut ids = Vec::new();
        for _ in 0..200 {
            let reply = Reply::parse(read_frame(&stream)?)?;
            assert_eq!(
                reply.message.answers[0].name.to_string(),
                format!("n{}.test.", reply.id())
            );
            ids.push(reply.id());
        }
        ids.sort_unstable();
        assert!(ids.into_iter().eq(0..200));
    }
    Ok(())
}

#[test]
fn a_client_that_has_finished_sending_still_gets_its_answer() -> Result<()> {
    let site = Site::new(holding, on_sockets)?;
    let stream = site.stream()?;
    write_frame(&stream, &Query::a("held.test").bytes())?;
    stream.shutdown(Shutdown::Write)?;
    site.upstream
        .wait_for("held.test", 0)?
        .reply(&Answer::a(300));
    assert_eq!(Reply::parse(read_frame(&stream)?)?.ttls().len(), 1);
    Ok(())
}
