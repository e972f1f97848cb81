//! What `xdpdns check` finds in the filter's settings and files.

use std::{collections::BTreeSet, net::IpAddr};

use anyhow::Result;
use hickory_proto::rr::RecordType;
use resolver_common::filter::CONFIGURED;
use tracing::warn;

use super::{list, store};
use crate::{
    config::{Config, ListConfig, ListSource},
    lists,
    memory::Memory,
    policy::filter::{Filter, Match, RuleSet, Trigger},
    wire::{DomainName, Key, Name},
};

/// Reads each list that is a file, and warns of each entry of `filter.block` that an exception overrules.
pub fn check(config: &Config) -> Result<()> {
    (config.lists.iter()).try_for_each(|list| list::check(list, config.filter.max_list_size))?;
    if config.filter.block.is_empty() {
        return Ok(());
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let empty = Filter::empty(bytemuck::Zeroable::zeroed());
    let rules_of = |name: &str| {
        let list = config
            .lists
            .iter()
            .find(|list| list.name.as_str() == name)?;
        runtime.block_on(rules_on_this_host(config, list, &empty))
    };
    let filter = empty.next(config, empty.local.clone(), rules_of, Memory::private)?;
    // One client for each list that is not for everyone.
    let clients = config
        .lists
        .iter()
        .filter_map(|list| Some(list.clients.first()?.addr()));
    let clients = BTreeSet::from_iter(clients.map(Some).chain([None]));
    for entry in &config.filter.block {
        if let Some(warning) = clients
            .iter()
            .find_map(|&client| overruled(&filter, &entry.name, client))
        {
            warn!("{warning}");
        }
    }
    Ok(())
}

/// From its file, or from the saved copy of its source. Nothing is fetched.
async fn rules_on_this_host(
    config: &Config,
    list: &ListConfig,
    filter: &Filter,
) -> Option<RuleSet> {
    let limit = config.filter.max_list_size;
    let text = match &list.source {
        ListSource::File(path) => lists::open_file(path, limit).await.ok()?,
        _ => store(config).open(list).await.ok()??.body,
    };
    Some(
        lists::read(&text, list, limit, *filter.seed())
            .await
            .ok()?
            .rules,
    )
}

/// The warning for an entry of `filter.block`, if `client` gets an answer for its name all the same.
fn overruled(filter: &Filter, name: &DomainName, client: Option<IpAddr>) -> Option<String> {
    let own = Key::own(name.as_name(), RecordType::A);
    let key = Key::new(filter.seed(), own.kind(), own.name());
    let found = filter.find_match(&key, client, None)?;
    filter.overruled_block(&key, &found)?;
    let name = name.to_string();
    let name = name.trim_end_matches('.');
    let whom = client
        .map(|client| format!(" for clients such as {client}"))
        .unwrap_or_default();
    let remedy = match filter.yields_to_important(&found) {
        true => format!("; write \"{name}$important\" for it to win"),
        false => String::new(),
    };
    Some(format!(
        "filter.block: \"{name}\" has no effect on that name{whom}, because {} spares it{remedy}",
        sparing_rule(filter, &found)
    ))
}

fn sparing_rule(filter: &Filter, found: &Match<'_>) -> String {
    let list = match found.list {
        CONFIGURED => "filter.allow".to_owned(),
        list => format!("list {}", filter.names[usize::from(list.0)]),
    };
    match &found.trigger {
        Trigger::Name(name, _) => format!("the exception for {} in {list}", Name(name)),
        Trigger::Pattern(rule) => format!("{rule} in {list}"),
        _ => list,
    }
}
