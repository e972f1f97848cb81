//! Chains of aliases that cross zones or have gone stale, and the records that belong to a zone's parent.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::Result;
use lab::{Answer, Query, Record, RecordType, Reply, Request, ResponseCode, flag, wait_for};

use super::Bed;
use super::front::{Front, Setup};
use crate::site::{Site, native};

with_unbound_too!(
    each_name_is_answered_by_its_own_zone,
    a_loop_or_an_endless_chain_fails,
    a_ds_record_comes_from_the_parent,
);

const WITH_CORP: Setup = Setup {
    is_tcp: false,
    zone: Some(("corp.example", 5302)),
    setting: None,
};

fn address(owner: &str, host: u8) -> Record {
    Record::address(300, [192, 0, 2, host]).owner(owner)
}

/// It is an authority, and does not recurse.
fn corp(request: &Request) {
    let alias = |target: &str| Answer::new([Record::cname(300, target)]);
    let answer = match request.name().as_str() {
        "app.corp.example" => alias("www.public.example"),
        "signed.corp.example" => alias("www.public.example").with(flag::AD),
        "meddled.corp.example" => alias("meddling.public.example"),
        "gone.corp.example" => alias("gone.public.example"),
        "loop.corp.example" => alias("loop.public.example"),
        "liar.corp.example" => Answer::new([
            Record::cname(300, "www.public.example"),
            address("www.public.example", 66),
        ]),
        name if name.starts_with('n') => alias(&format!("n{}", name.replace("corp", "public"))),
        name => Answer::new([address(name, 1)]),
    };
    request.reply(&answer.with(flag::AA));
}

fn public(request: &Request) {
    let absent =
        Answer::empty(ResponseCode::NXDomain).authority(Record::soa(60, 60).owner("example"));
    request.reply(&match request.name().as_str() {
        "gone.public.example" => absent,
        "meddling.public.example" => Answer::new([
            address("meddling.public.example", 2),
            address("meddled.corp.example", 66),
        ]),
        "loop.public.example" => Answer::new([Record::cname(300, "loop.corp.example")]),
        // A public resolver does not know the private name.
        "in.public.example" => Answer::new([Record::cname(300, "db.corp.example")])
            .with(ResponseCode::NXDomain.low().into())
            .authority(Record::soa(60, 60).owner("example")),
        "corp.example" => Answer::new([Record::new(RecordType::DS, 300, [0, 1, 13, 99, 0xab])]),
        name if name.starts_with('n') => Answer::new([Record::cname(
            300,
            &format!("n{}", name.replace("public", "corp")),
        )]),
        name => Answer::new([address(name, 2)]).with(flag::AD),
    });
}

fn chain(reply: &Reply) -> (ResponseCode, String) {
    let data = reply
        .message
        .answers
        .iter()
        .map(|record| record.data.to_string());
    (reply.code(), Vec::from_iter(data).join(" "))
}

fn each_name_is_answered_by_its_own_zone(front: Front) -> Result<()> {
    use ResponseCode::{NXDomain, NoError};
    let bed = Bed::new()?;
    let (public, _corp) = (bed.upstream(5301, public)?, bed.upstream(5302, corp)?);
    let _front = front.start(&bed, 5301, WITH_CORP)?;
    for (name, code, data) in [
        ("app.corp.example", NoError, "www.public.example. 192.0.2.2"),
        (
            "liar.corp.example",
            NoError,
            "www.public.example. 192.0.2.2",
        ),
        (
            "meddled.corp.example",
            NoError,
            "meddling.public.example. 192.0.2.2",
        ),
        ("gone.corp.example", NXDomain, "gone.public.example."),
        ("in.public.example", NoError, "db.corp.example. 192.0.2.1"),
    ] {
        for _miss_then_hit in 0..2 {
            assert_eq!(chain(&bed.ask(name)?), (code, data.to_owned()), "{name}");
        }
    }
    assert!(
        public
            .seen()
            .iter()
            .all(|request| !request.name().contains("corp"))
    );
    Ok(())
}

fn a_loop_or_an_endless_chain_fails(front: Front) -> Result<()> {
    let bed = Bed::new()?;
    let (_public, corp) = (bed.upstream(5301, public)?, bed.upstream(5302, corp)?);
    let _front = front.start(&bed, 5301, WITH_CORP)?;
    bed.expect_failure("n.corp.example")?;
    assert!(corp.seen().len() <= 7, "{}", corp.seen().len());
    bed.expect_failure("loop.corp.example")
}

fn a_ds_record_comes_from_the_parent(front: Front) -> Result<()> {
    let bed = Bed::new()?;
    let (_public, corp) = (bed.upstream(5301, public)?, bed.upstream(5302, corp)?);
    let _front = front.start(&bed, 5301, WITH_CORP)?;
    let ask = |name| bed.client()?.ask(&Query::new(name, RecordType::DS));
    assert_eq!(
        ask("corp.example")?.message.answers[0].record_type(),
        RecordType::DS
    );
    assert!(corp.seen().is_empty());
    ask("child.corp.example")?;
    corp.wait_for("child.corp.example", 0).map(drop)
}

#[test]
fn a_chain_is_authentic_only_if_every_part_was() -> Result<()> {
    let bed = Bed::new()?;
    let (_public, _corp) = (bed.upstream(5301, public)?, bed.upstream(5302, corp)?);
    let _front = Front::Xdpdns.start(&bed, 5301, WITH_CORP)?;
    for (name, is_authentic) in [("signed.corp.example", true), ("app.corp.example", false)] {
        let reply = bed.client()?.ask(&Query::a(name).with(flag::AD))?;
        assert_eq!(
            (reply.message.answers.len(), reply.has(flag::AD)),
            (2, is_authentic),
            "{name}"
        );
    }
    Ok(())
}

#[test]
fn a_stale_alias_leads_to_its_targets_fresh_address() -> Result<()> {
    let has_answered = AtomicBool::new(false);
    let script = move |request: &Request| {
        request.reply(&match request.name().as_str() {
            "alias.test" if has_answered.swap(true, SeqCst) => {
                Answer::empty(ResponseCode::ServFail)
            }
            "alias.test" => Answer::new([Record::cname(1, "www.test"), address("www.test", 1)]),
            name => Answer::new([address(name, 2)]),
        });
    };
    let site = Site::new(script, |launch, link| {
        native(launch, link).set("cache.serve-stale", "1h")
    })?;
    let ask = || site.ask(&Query::a("alias.test").edns(1232));
    let is_stale = |reply: &Reply| reply.extended_error() == Some(3);
    let stale = wait_for(
        "the alias to go stale",
        || Ok(Some(ask()?).filter(is_stale)),
    )?;
    assert_eq!(chain(&stale).1, "www.test. 192.0.2.1");
    site.ask(&Query::a("www.test"))?;
    let renewed = ask()?;
    assert_eq!(chain(&renewed).1, "www.test. 192.0.2.2");
    assert!(is_stale(&renewed));
    Ok(())
}
