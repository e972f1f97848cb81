//! The program and the daemon's policy, sharing one answer table.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use aya::programs::{self, ProgramInfo, TestRun, TestRunOptions};
use lab::{Answer, Query, RecordType};
use resolver_common::counters::{Counters, Outcome, PassReason};
use resolver_common::key::{Seed, scramble};
use resolver_common::record::Lifetime;
use resolver_common::settings::UnfinishedChecksum;
use resolver_common::time::Moment;
use xdpdns::clock;
use xdpdns::config::Config;
use xdpdns::host::LinkIndex;
use xdpdns::policy::{Action, Client, ClientRules, FetchRequest, Resolver, Rules, Scope, Step};
use xdpdns::wire::{Request, Response, Transport};
use xdpdns::xdp::{
    self, EntryPoint, FollowedReader, Interface, Program, RulesWriter, SampleReader,
    SettingsWriter, Signals, TapReader,
};

use crate::ENTRY_POINT;
use crate::packet::{Checksum, DONT_FRAGMENT, Packet, UDP};

pub const OUR_MAC: [u8; 6] = [2, 0, 0, 0x53, 0, 1];
pub const BRIDGE_MAC: [u8; 6] = [2, 0, 0, 0x53, 0, 0xb1];
pub const SERVER_V4: &str = "10.53.0.1:53";
pub const SERVER_V6: &str = "[fd53::1]:53";
pub const NAME: &str = "www.example.test";
pub const TTL: u32 = 3000;
/// A type for private use, whose data may be anything.
pub const OPAQUE: RecordType = RecordType::Unknown(65280);

/// A test run says that each frame came in on loopback, whose index this is. The program knows
/// only what the settings say about that index.
pub const INGRESS: Interface = Interface {
    index: LinkIndex(1),
    mtu: 1500,
    loopback: false,
    inactive: false,
    unfinished_checksum: UnfinishedChecksum::Finish,
    macs: [OUR_MAC, OUR_MAC, OUR_MAC, BRIDGE_MAC],
    route_via: None,
};

const SMALL_TABLE: u64 = 1 << 20;
pub const IS_TC: bool = matches!(ENTRY_POINT, EntryPoint::Tc);
/// The hook's return codes.
const DROP: u32 = if IS_TC { 2 } else { 1 };
const PASS: u32 = if IS_TC { u32::MAX } else { 2 };
const SEND_BACK: u32 = if IS_TC { 7 } else { 3 };

pub fn socket(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// From an allowed client, with values in every field that a reply must not echo.
pub fn v4(payload: Vec<u8>) -> Packet {
    Packet {
        from_mac: [2, 0x11, 0x22, 0x33, 0x44, 0x55],
        to_mac: OUR_MAC,
        tags: Vec::new(),
        from: socket("10.53.0.2:40000"),
        to: socket(SERVER_V4),
        traffic_class: 0xb9,
        label: 0x1234,
        hops: 7,
        fragment: DONT_FRAGMENT,
        protocol: UDP,
        extra: Vec::new(),
        checksum: Checksum::Right,
        payload,
        padding: 0,
    }
}

pub fn v6(payload: Vec<u8>) -> Packet {
    Packet {
        from: socket("[fd53:1:2:3:4:5:6:7]:40000"),
        to: socket(SERVER_V6),
        ..v4(payload)
    }
}

/// `query` in a packet of each family.
pub fn both(query: &Query) -> [Packet; 2] {
    [v4(query.bytes()), v6(query.bytes())]
}

/// A name that takes `len` bytes in a message, in labels as long as can be. No name takes two.
pub fn name_of_len(len: usize) -> String {
    let (mut labels, mut left) = (Vec::new(), len - 1);
    while left > 0 {
        let taken = if left == 65 { 63 } else { left.min(64) };
        labels.push("n".repeat(taken - 1));
        left -= taken;
    }
    labels.join(".")
}

/// The query whose answer [`Rig::warm`] knows.
pub fn known() -> Query {
    Query::a(NAME).id(0xbeef)
}

/// What the program did with a frame. [`Rig::run`] has checked that it did nothing else.
#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    /// Passed unchanged, and not counted.
    NotOurs,
    /// Passed unchanged.
    Passed(PassReason),
    Dropped(Outcome),
    Sent {
        outcome: Outcome,
        rcode: u8,
        frame: Vec<u8>,
    },
}

pub struct Rig {
    pub program: Program,
    pub settings: SettingsWriter,
    pub rules: RulesWriter,
    pub seed: Seed,
    pub signals: Signals,
    pub sample_reader: SampleReader,
    pub tap_reader: TapReader,
    pub followed_reader: FollowedReader,
    pub clients: ClientRules,
    pub resolver: Resolver<()>,
    /// When the answers were learned.
    pub epoch: Moment,
}

impl Rig {
    pub fn new() -> Self {
        Self::with_table_of(SMALL_TABLE)
    }

    pub fn load(diagnostics: bool, entry_points: &[EntryPoint]) -> Self {
        Self::start(&Config::default(), SMALL_TABLE, diagnostics, entry_points)
    }

    pub fn with_table_of(bytes: u64) -> Self {
        Self::start(&Config::default(), bytes, false, &[ENTRY_POINT])
    }

    pub fn info(&self, entry_point: EntryPoint) -> ProgramInfo {
        self.program
            .entry_point(entry_point)
            .unwrap()
            .info()
            .unwrap()
    }

    /// A [`warm`](Self::warm) one, with these changes to the default settings.
    pub fn with(edit: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        edit(&mut config);
        let mut rig = Self::start(&config, SMALL_TABLE, false, &[ENTRY_POINT]);
        rig.learn(&known(), &Answer::a(TTL));
        rig
    }

    fn start(
        config: &Config,
        table_bytes: u64,
        diagnostics: bool,
        entry_points: &[EntryPoint],
    ) -> Self {
        let seed = Seed {
            kind: scramble(53),
            name: std::array::from_fn(|index| scramble(index as u64 + 1)),
        };
        let loaded = xdp::load(table_bytes, seed, diagnostics, None, entry_points).unwrap();
        let mut rules = Rules::new(config).unwrap();
        // Rates count by the minute here, so that a slow run earns no further query.
        for rule in &mut rules.clients.rates {
            rule.interval *= 60;
        }
        let mut rig = Self {
            program: loaded.program,
            settings: loaded.settings,
            rules: loaded.rules,
            seed,
            signals: loaded.signals,
            sample_reader: loaded.sample_reader,
            tap_reader: loaded.tap_reader,
            followed_reader: loaded.followed_reader,
            clients: rules.clients.clone(),
            resolver: Resolver::new(rules, loaded.maps),
            epoch: clock::now(),
        };
        rig.describe(&[SERVER_V4, SERVER_V6], INGRESS);
        rig
    }

    pub fn warm() -> Self {
        let mut rig = Self::new();
        rig.learn(&known(), &Answer::a(TTL));
        rig
    }

    pub fn describe(&mut self, listeners: &[&str], interface: Interface) {
        let listeners: Vec<_> = listeners.iter().copied().map(socket).collect();
        let left_out = self
            .settings
            .publish(&listeners, &[interface], &self.clients);
        assert_eq!(left_out, 0);
    }

    /// Has the daemon miss `query`, and get `answer` from its upstream.
    pub fn learn(&mut self, query: &Query, answer: &Answer) {
        // From an address of its own, so that no test's client pays for it.
        let packet = v4(query.bytes()).with(|p| p.from = socket("10.99.0.1:40000"));
        assert_eq!(self.ask_daemon(self.epoch, &packet), None);
        let Some(Action::Fetch(FetchRequest { id, key, .. })) = self.resolver.take_actions().pop()
        else {
            panic!("the daemon did not fetch {query:?}");
        };
        let Ok(Response::Answer(answer)) = Request::new(&key).read(&answer.to(query)) else {
            panic!("the daemon did not take {answer:?}");
        };
        self.resolver.finish(self.epoch, id, Ok(answer));
        self.resolver.take_actions();
    }

    pub fn flush(&mut self) {
        let mut cursor = Some(self.resolver.begin_flush(&Scope::All));
        while let Some(from) = cursor {
            cursor = self.resolver.flush(clock::now(), &Scope::All, from, &mut 0);
        }
        self.epoch = clock::now();
    }

    /// The reply that the daemon has ready for `packet` at `now`.
    pub fn ask_daemon(&mut self, now: Moment, packet: &Packet) -> Option<Vec<u8>> {
        let client = Client {
            address: packet.from,
            transport: Transport::Udp,
        };
        let mut reply = Vec::new();
        let step = self
            .resolver
            .query(now, client, &packet.payload, || (), &mut reply);
        (step == Step::Replied).then_some(reply)
    }

    pub fn run(&self, frame: &[u8]) -> Fate {
        run(&self.program, frame)
    }

    /// Also gives each age, in seconds, that the answers had during the run. The table rounds an expiry
    /// down, which can make an answer that much older.
    pub fn run_timed(&self, frame: &[u8]) -> (Fate, RangeInclusive<u32>) {
        let age_at = |now: Moment| now.since(self.epoch).as_secs() as u32;
        let (youngest, fate) = (age_at(clock::now()), self.run(frame));
        let rounding = Duration::from_nanos(Lifetime::EXPIRY_NANOS);
        (fate, youngest..=age_at(clock::now() + rounding))
    }

    /// `reply` gives the DNS message for the answer's age.
    #[track_caller]
    pub fn expect_reply(&self, packet: &Packet, outcome: Outcome, reply: impl Fn(u32) -> Vec<u8>) {
        let (fate, ages) = self.run_timed(&packet.bytes());
        let right: Vec<_> = ages.map(|age| sent(packet, outcome, reply(age))).collect();
        assert!(
            right.contains(&fate),
            "for {packet:02x?}\n   got {fate:02x?}\nwanted {right:02x?}"
        );
    }

    /// `packet` holds `query`, whose answer was learned as `Answer::a(TTL)`.
    #[track_caller]
    pub fn expect_hit(&self, packet: &Packet, query: &Query) {
        self.expect_reply(packet, Outcome::Hit, |age| Answer::a(TTL - age).to(query));
    }

    #[track_caller]
    pub fn expect_pass(&self, packet: &Packet, reason: PassReason) {
        assert_eq!(
            self.run(&packet.bytes()),
            Fate::Passed(reason),
            "{packet:02x?}"
        );
    }

    #[track_caller]
    pub fn expect_not_ours(&self, packet: &Packet) {
        assert_eq!(self.run(&packet.bytes()), Fate::NotOurs, "{packet:02x?}");
    }
}

/// The fate of a `packet` that is answered with `message`.
pub fn sent(packet: &Packet, outcome: Outcome, message: Vec<u8>) -> Fate {
    // A test run's frame never asks for offload, whatever its checksum field holds.
    let (rcode, reply) = (message[3] & 0xf, packet.reply(message));
    Fate::Sent {
        outcome,
        rcode,
        frame: reply.bytes(),
    }
}

pub fn run(program: &Program, frame: &[u8]) -> Fate {
    run_with_context(program, frame, None)
}

/// `context` is the start of the hook's context structure.
pub fn run_with_context(program: &Program, frame: &[u8], context: Option<&[u8]>) -> Fate {
    let mut out = vec![0; frame.len() + 4096];
    let before = program.counters().unwrap();
    let options = TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut out),
        ctx_in: context,
        ..TestRunOptions::default()
    };
    let result = match program.entry_point(ENTRY_POINT).unwrap() {
        programs::Program::Xdp(xdp) => xdp.test_run(options),
        programs::Program::SchedClassifier(tc) => tc.test_run(options),
        other => panic!("{other:?} is no entry point"),
    };
    let (result, after) = (result.unwrap(), program.counters().unwrap());
    out.truncate(result.data_size_out as usize);

    // Each counter's index, once for each step that it rose.
    let moved = |of: fn(&Counters) -> &[u64]| -> Vec<usize> {
        let steps = of(&after)
            .iter()
            .zip(of(&before))
            .map(|(new, old)| new - old);
        let steps = steps.enumerate();
        steps
            .flat_map(|(index, steps)| vec![index; steps as usize])
            .collect()
    };
    let (outcomes, rcodes) = (moved(|c| &c.outcomes), moved(|c| &c.responses));
    let reasons = moved(|c| &c.passed);
    match (result.return_value, &*outcomes, &*rcodes, &*reasons) {
        (PASS, [], [], []) if out == frame => Fate::NotOurs,
        (PASS, [], [], &[reason]) if out == frame => Fate::Passed(PassReason::ALL[reason]),
        (DROP, &[outcome], [], []) => Fate::Dropped(Outcome::ALL[outcome]),
        (SEND_BACK, &[outcome], &[rcode], []) => Fate::Sent {
            outcome: Outcome::ALL[outcome],
            rcode: rcode as u8,
            frame: out,
        },
        other => panic!("verdict and counters {other:?}\n in {frame:02x?}\nout {out:02x?}"),
    }
}
