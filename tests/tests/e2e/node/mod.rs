//! A node's own cache: the recipe, the manifests and the image.

mod container;
mod lost_replies;
mod manifests;
mod pod;
mod recipe;

use std::time::Duration;

use lab::{Answer, Query, Record, RecordType, Request, ResponseCode, flag};

const ADDRESS: &str = "169.254.20.10";
/// Both are found only after names from the search list have failed.
const SERVICE: (&str, &str) = ("web.shop", "10.96.0.80");
const OUTSIDE: (&str, &str) = ("www.example.com", "192.0.2.1");

fn answer(query: &Query) -> Answer {
    let negative = |code| {
        let zone = query.name.rsplit('.').next().unwrap_or_default();
        Answer::empty(code).authority(Record::soa(3600, 3600).owner(zone))
    };
    match (query.name.to_ascii_lowercase().as_str(), query.kind) {
        ("web.shop.svc.cluster.local", RecordType::A) => {
            Answer::new([Record::address(3600, [10, 96, 0, 80])])
        }
        ("web.shop.svc.cluster.local", _) => negative(ResponseCode::NoError),
        (name, _) if name.ends_with("cluster.local") || name.ends_with(".arpa") => {
            negative(ResponseCode::NXDomain)
        }
        (_, RecordType::A) => Answer::a(3600),
        _ => negative(ResponseCode::NoError),
    }
}

/// Knows the cluster's names and all others. Those that start with "slow" take 100 ms.
fn resolver(request: &Request) {
    match request.name().starts_with("slow") {
        true => request.reply_after(Duration::from_millis(100), answer(&request.query)),
        false => request.reply(&answer(&request.query)),
    }
}

/// As CoreDNS answers for its own zones: with authority, and without offering recursion.
fn cluster_dns(request: &Request) {
    let mut reply = answer(&request.query).with(flag::AA).to(&request.query);
    reply[3] &= !(flag::RA as u8);
    request.reply_bytes(&reply);
}
