//! What keeps replies from being lost unnoticed: an interface's reply path, and the followed sockets.

use lab::Query;
use resolver_common::counters::PassReason;
use resolver_common::follow::{FollowedQuery, REPORTS_PER_SOCKET};
use resolver_common::settings::ReplyPath;

use crate::rig::{INGRESS, Rig, SERVER_V4, both, known, socket, v4};

fn take(rig: &mut Rig) -> Vec<FollowedQuery> {
    rig.followed_reader.take().collect()
}

#[test]
fn a_reply_path_through_the_daemon_holds_at_once_and_through_new_settings() {
    let (mut rig, packet) = (Rig::warm(), v4(known().bytes()));
    for (path, reason) in [
        (ReplyPath::DaemonForTcPrograms, PassReason::TcPrograms),
        (ReplyPath::DaemonForConntrack, PassReason::Conntrack),
    ] {
        rig.settings.set_reply_paths([(INGRESS.index, path)].into());
        rig.expect_pass(&packet, reason);
        rig.describe(&[SERVER_V4], INGRESS);
        rig.expect_pass(&packet, reason);
    }
    rig.settings.set_reply_paths([].into());
    rig.expect_hit(&packet, &known());
}

#[test]
fn a_followed_socket_is_reported_with_whether_each_query_was_answered() {
    for (hit, miss) in both(&known()).into_iter().zip(both(&Query::a("cold.test"))) {
        let mut rig = Rig::warm();
        for packet in [&hit, &miss, &hit] {
            rig.run(&packet.bytes());
        }
        let reports = take(&mut rig);
        let steps = reports.iter().map(|one| (one.earlier, one.is_answered));
        assert_eq!(Vec::from_iter(steps), [(0, 1), (1, 0), (2, 1)]);
        let first = reports[0];
        assert_eq!(
            (first.interface, first.client, first.port, first.id),
            (
                INGRESS.index.0,
                hit.from.ip().into(),
                hit.from.port(),
                known().id
            )
        );
        assert!(first.key == reports[2].key && first.key != reports[1].key);
    }
}

#[test]
fn a_refusal_is_no_answer() {
    let mut rig = Rig::warm();
    rig.run(
        &v4(known().bytes())
            .with(|p| p.from = socket("198.51.100.7:40000"))
            .bytes(),
    );
    assert!(matches!(
        take(&mut rig)[..],
        [FollowedQuery { is_answered: 0, .. }]
    ));
}

/// A slow machine may take long enough for a slot to be free again, so each bound is for one holder.
#[test]
fn a_busy_socket_and_a_busy_interface_are_only_sampled() {
    let (mut rig, packet) = (Rig::warm(), v4(known().bytes()));
    for _ in 0..2 * REPORTS_PER_SOCKET {
        rig.run(&packet.bytes());
    }
    let last = take(&mut rig).iter().map(|one| one.earlier).max();
    assert_eq!(last, Some(REPORTS_PER_SOCKET - 1));

    for port in 1..=500 {
        rig.run(&packet.clone().with(|p| p.from.set_port(port)).bytes());
    }
    let reports = take(&mut rig);
    let is_early = |one: &&FollowedQuery| one.at.since(reports[0].at).as_secs() < 10;
    assert!(reports.len() >= 60 && reports.iter().filter(is_early).count() <= 64);
}
