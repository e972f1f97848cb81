//! Whole exchanges on a simulated clock, against servers that block, close or refuse connections.

use super::*;

const READ_TIMEOUT: Duration = Duration::from_millis(800);
const TOTAL_TIMEOUT: u64 = 4000;
const NO_LIMIT: usize = usize::MAX;

#[derive(Clone, Copy)]
struct Server {
    answers_in_turn: bool,
    /// It ends a connection once it has answered so many queries.
    most_queries: usize,
    /// Whether it loses its last reply when it ends a connection with queries unread, as a reset can.
    resets: bool,
}

const PLAIN: Server = Server {
    answers_in_turn: false,
    most_queries: NO_LIMIT,
    resets: false,
};
const IN_TURN: Server = Server {
    answers_in_turn: true,
    ..PLAIN
};

#[derive(Default)]
struct Query {
    /// When it next wants a connection.
    sends_at: Option<u64>,
    takes: u64,
    sends: Sends,
    latest: Option<StreamPermit>,
    next_check: u64,
    answered_at: Option<u64>,
}

/// A query on a connection.
struct Sent {
    query: usize,
    permit: StreamPermit,
    connection: usize,
    /// When the server answers it, or would have.
    ends: u64,
    is_lost: bool,
}

struct Outcome {
    /// How long each query took, or `None` if the pool gave up on it.
    waits: Vec<Option<u64>>,
    connections: usize,
    sends: usize,
}

/// Each query is when it is asked and how long the server takes for it, in milliseconds.
fn run(server: Server, asked: &[(u64, u64)]) -> Outcome {
    let mut pool = Pool::new(1000, READ_TIMEOUT);
    let interval = pool.check_interval().as_millis() as u64;
    let mut queries = Vec::from_iter(asked.iter().map(|&(at, takes)| Query {
        sends_at: Some(at),
        takes,
        ..Query::default()
    }));
    // For each connection, the end of the last query that the server has taken on it.
    let (mut busy_until, mut pending, mut sends) = (Vec::new(), Vec::<Sent>::new(), 0);
    for millis in 0..TOTAL_TIMEOUT {
        let now = Moment::BOOT + Duration::from_millis(millis);
        let mut ended = Vec::from_iter(pending.extract_if(.., |sent| sent.ends <= millis));
        // Tasks wake in any order, so a loss may be seen before the answer that came first.
        ended.sort_by_key(|sent| !sent.is_lost);
        for sent in ended {
            let query = &mut queries[sent.query];
            let is_latest = query
                .latest
                .take_if(|latest| *latest == sent.permit)
                .is_some();
            if !sent.is_lost {
                pool.answered(now, sent.permit);
                query.answered_at.get_or_insert(millis);
                (query.latest, query.sends_at) = (None, None);
            } else if is_latest && pool.lost(now, sent.permit, &mut query.sends) {
                query.sends_at = Some(millis);
            }
            pool.release(sent.permit);
        }
        for sent in pending.extract_if(.., |sent| queries[sent.query].answered_at.is_some()) {
            pool.release(sent.permit);
        }
        for (number, query) in queries.iter_mut().enumerate() {
            if millis == query.next_check {
                query.next_check += interval;
                let is_overdue = |permit: &mut _| pool.check(now, *permit, &mut query.sends);
                if query.latest.take_if(is_overdue).is_some() {
                    query.sends_at = Some(millis);
                }
            }
            if query.sends_at.is_none_or(|at| at > millis) {
                continue;
            }
            let open = || {
                busy_until.push(0);
                busy_until.len() - 1
            };
            let Some((permit, connection)) = pool.take(now, query.sends, open) else {
                continue;
            };
            let permit = pool.admit(now, permit, 1000).unwrap();
            let is_lost = permit.number >= Some(server.most_queries);
            let busy = &mut busy_until[connection];
            let ends = match is_lost {
                true => (millis + 1).max(*busy),
                false if server.answers_in_turn => millis.max(*busy) + query.takes,
                false => millis + query.takes,
            };
            *busy = ends.max(*busy);
            for other in pending
                .iter_mut()
                .filter(|other| other.connection == connection)
            {
                other.is_lost |= is_lost && server.resets;
            }
            pending.push(Sent {
                query: number,
                permit,
                connection,
                ends,
                is_lost,
            });
            (query.latest, query.sends_at, query.next_check) =
                (Some(permit), None, millis + interval);
            sends += 1;
        }
    }
    let wait = |(query, (at, _)): (&Query, &(u64, u64))| Some(query.answered_at? - at);
    Outcome {
        waits: queries.iter().zip(asked).map(wait).collect(),
        connections: busy_until.len(),
        sends,
    }
}

#[test]
fn a_quick_query_does_not_wait_for_slow_ones_at_a_server_that_answers_in_turn() {
    for slow in 1..8 {
        for later in (10..2400).step_by(130) {
            let mut asked = vec![(0, 1)];
            asked.extend((0..slow).map(|number| (100 + number, 2500)));
            asked.push((100 + later, 1));
            let waits = run(IN_TURN, &asked).waits;
            assert!(waits.iter().all(Option::is_some), "{asked:?}: {waits:?}");
            assert!(waits.last() <= Some(&Some(401)), "{asked:?}: {waits:?}");
        }
    }
}

#[test]
fn nor_does_it_wait_when_the_slow_one_is_the_first_that_the_server_gets() {
    for later in (10..2400).step_by(130) {
        let waits = run(IN_TURN, &[(0, 2500), (later, 1)]).waits;
        assert!(
            matches!(waits[..], [Some(2500), Some(..=801)]),
            "{later}: {waits:?}"
        );
    }
}

#[test]
fn many_slow_queries_leave_room_for_a_quick_one() {
    let mut asked = vec![(0, 1), (2000, 1)];
    asked.extend((1..40).map(|number| (number * 45, 9000)));
    assert_eq!(run(PLAIN, &asked).waits[1], Some(1));
}

#[test]
fn every_query_is_answered_by_a_server_that_ends_each_connection_after_a_few() {
    for most_queries in [1, 2, 5, 128] {
        for (count, gap) in [(3, 0), (300, 0), (300, 1), (100, 7)] {
            for resets in [false, true] {
                let server = Server {
                    most_queries,
                    resets,
                    ..PLAIN
                };
                let asked = Vec::from_iter((0..count).map(|number| (number * gap, 20)));
                let Outcome { waits, sends, .. } = run(server, &asked);
                let case = format!("{most_queries} a connection, {count} at {gap} ms, {resets}");
                assert!(
                    waits.iter().all(|wait| matches!(wait, Some(..400))),
                    "{case}: {waits:?}"
                );
                assert!(sends <= 4 * asked.len(), "{case}: {sends}");
            }
        }
    }
}

#[test]
fn a_server_that_ends_every_connection_unanswered_gets_few_sends() {
    let server = Server {
        most_queries: 0,
        ..PLAIN
    };
    assert_eq!(run(server, &[(0, 1)]).sends, 1);
    assert_eq!(run(server, &[(0, 1); 50]).sends, 3 * 50);
}

#[test]
fn queries_go_back_to_the_connection_of_a_server_that_accepts_only_one() {
    let mut pool = Pool::new(1, READ_TIMEOUT);
    let (now, mut sends) = (Moment::BOOT, Sends::default());
    let (first, _) = pool.take(now, sends, || "open").unwrap();
    pool.answered(now, first);
    let (second, _) = pool.take(now, sends, || "refused").unwrap();
    assert!(pool.lost(now, second, &mut sends));
    pool.release(second);
    assert!(pool.take(now, sends, || "another").is_none());
    pool.release(first);
    assert_eq!(pool.take(now, sends, || "another").unwrap().1, "open");
    let later = now + LIMIT_MEMORY;
    assert_eq!(pool.take(later, sends, || "another").unwrap().1, "another");
}

#[test]
fn a_silent_server_gets_one_connection_for_each_read_timeout() {
    let asked = Vec::from_iter((0..200).map(|number| (number * 20, 9000)));
    assert_eq!(run(PLAIN, &asked).connections, 5);
}
