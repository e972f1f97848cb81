use super::*;

const READ_TIMEOUT: Duration = Duration::from_millis(800);

/// Connections are numbered in the order they were opened.
struct Sim {
    pool: Pool<usize>,
    opened: usize,
}

fn at(millis: u64) -> Moment {
    Moment::BOOT + Duration::from_millis(millis)
}

impl Sim {
    fn new(capacity: usize) -> Self {
        Self {
            pool: Pool::new(capacity, READ_TIMEOUT),
            opened: 0,
        }
    }

    fn reserve(&mut self, millis: u64) -> Option<(StreamPermit, usize)> {
        self.pool.take(at(millis), Sends::default(), || {
            self.opened += 1;
            self.opened
        })
    }

    fn send(&mut self, millis: u64, permit: StreamPermit) -> StreamPermit {
        let capacity = self.pool.capacity();
        self.pool.admit(at(millis), permit, capacity).unwrap()
    }

    fn try_take(&mut self, millis: u64) -> Option<(StreamPermit, usize)> {
        let (permit, connection) = self.reserve(millis)?;
        Some((self.send(millis, permit), connection))
    }

    fn take(&mut self, millis: u64) -> StreamPermit {
        self.try_take(millis).unwrap().0
    }

    fn answer(&mut self, millis: u64, permit: StreamPermit) {
        self.pool.answered(at(millis), permit);
        self.pool.release(permit);
    }

    /// One query and its reply. Returns its connection.
    fn exchange(&mut self, millis: u64) -> usize {
        let (permit, connection) = self.try_take(millis).unwrap();
        self.answer(millis, permit);
        connection
    }

    fn resends(&mut self, millis: u64, permit: StreamPermit) -> bool {
        self.pool.check(at(millis), permit, &mut Sends::default())
    }
}

#[test]
fn a_slow_query_on_a_connection_that_answers_others_stays_there() {
    let mut sim = Sim::new(100);
    let slow = [sim.take(0), sim.take(0)];
    for millis in [300, 700, 1100] {
        assert_eq!(sim.exchange(millis), 1);
        assert_eq!(
            slow.map(|permit| sim.resends(millis + 100, permit)),
            [false; 2]
        );
    }
}

#[test]
fn a_connection_that_falls_quiet_is_left_with_those_that_were_idle_beside_it() {
    let mut sim = Sim::new(1);
    for permit in [sim.take(0), sim.take(0)] {
        sim.answer(1, permit);
    }
    let (permit, mut sends) = (sim.take(5000), Sends::default());
    assert!(sim.pool.check(at(5400), permit, &mut sends));
    let (again, connection) = sim.try_take(5400).unwrap();
    assert_eq!(connection, 3);
    assert!(
        !sim.pool.check(at(6200), again, &mut sends),
        "the name is slow"
    );
}

#[test]
fn queries_behind_others_at_a_serial_server_spread_over_a_bounded_pool() {
    let mut sim = Sim::new(100);
    let permits = [(); 40].map(|()| sim.take(0));
    sim.answer(300, permits[0]);
    assert!(!sim.resends(400, permits[1]), "it is being worked on");
    for &permit in &permits[2..] {
        assert!(sim.resends(400, permit));
        sim.take(400);
    }
    assert_eq!(sim.opened, MAX_CONNECTIONS);
}

#[test]
fn a_serial_server_is_recognised_whichever_query_is_first_onto_a_new_connection() {
    let mut sim = Sim::new(100);
    let mut permits = [(); 4].map(|()| sim.reserve(0).unwrap().0);
    permits.reverse();
    let [first, rest @ ..] = permits.map(|permit| sim.send(1, permit));
    sim.answer(300, first);
    assert_eq!(
        rest.map(|permit| sim.resends(400, permit)),
        [false, true, true]
    );
}

#[test]
fn a_limit_that_is_learned_late_sends_the_excess_elsewhere_and_then_makes_queries_wait() {
    let mut sim = Sim::new(100);
    let permits = [(); 3].map(|()| sim.reserve(0).unwrap().0);
    let admitted = permits.map(|permit| sim.pool.admit(at(1), permit, 2));
    assert_eq!(admitted.map(|permit| permit.is_some()), [true, true, false]);
    sim.pool.release(permits[2]);
    assert_eq!(
        std::iter::from_fn(|| sim.try_take(1)).count(),
        2 * MAX_CONNECTIONS - 2
    );
    sim.answer(2, admitted[0].unwrap());
    assert_eq!(sim.exchange(2), 1);
}

#[test]
fn an_idle_connection_is_closed() {
    let mut sim = Sim::new(100);
    let connections = [0, 29_000, 60_000].map(|millis| {
        sim.pool.tidy(at(millis), IDLE_TIMEOUT, |_| false);
        sim.exchange(millis)
    });
    assert_eq!(connections, [1, 1, 2]);
}

#[test]
fn a_serial_server_that_once_dropped_a_query_is_still_recognised_later() {
    let mut sim = Sim::new(100);
    let dropped = sim.take(0);
    sim.exchange(300);
    assert!(!sim.resends(400, dropped));
    sim.pool.release(dropped);
    let [first, _, last] = [(); 3].map(|()| sim.take(61_000));
    sim.answer(61_300, first);
    assert!(sim.resends(61_400, last));
}
