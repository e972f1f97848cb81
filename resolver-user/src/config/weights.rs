//! `upstream.weights`: each server's share of the queries.

use toml_edit::{InlineTable, Value};

use super::Server;
use super::error::InvalidValue;
use super::kinds::{Kind, blame};
use super::scalars::Number;

const WEIGHT: Number<u32> = Number(1..=1000);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Weights(Vec<(Server, u32)>);

impl Weights {
    /// A server that is not named has 1.
    pub fn of(&self, server: &Server) -> u32 {
        let named = self.0.iter().find(|(other, _)| other == server);
        named.map_or(1, |&(_, weight)| weight)
    }

    pub(super) fn servers(&self) -> impl Iterator<Item = &Server> {
        self.0.iter().map(|(server, _)| server)
    }
}

pub(super) struct WeightsKind;

impl Kind for WeightsKind {
    type Parsed = Weights;

    fn allowed(&self) -> String {
        format!("a table of servers, each with {}", WEIGHT.allowed())
    }

    fn parse(&self, value: &Value) -> Result<Weights, InvalidValue> {
        // Without quotes, TOML reads an address as nested tables.
        let is_flat = |table: &&InlineTable| table.iter().all(|(_, item)| !item.is_inline_table());
        let table = value.as_inline_table().filter(is_flat).ok_or_else(|| {
            blame(
                value,
                "expected servers in quotes, as in { \"192.0.2.53\" = 3 }",
            )
        })?;
        let mut weights = Weights::default();
        for (key, weight) in table {
            let server = key.parse().map_err(|why| blame(&key.into(), why))?;
            if weights.servers().any(|other| *other == server) {
                return Err(blame(&key.into(), "it is listed twice; remove one"));
            }
            weights.0.push((server, WEIGHT.parse(weight)?));
        }
        Ok(weights)
    }

    fn render(&self, weights: &Weights) -> Option<Value> {
        let pairs = weights
            .0
            .iter()
            .map(|(server, weight)| (server.revealed(), i64::from(*weight)));
        Some(InlineTable::from_iter(pairs).into())
    }
}
