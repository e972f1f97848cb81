//! `xdpdns client list` and `xdpdns client kill`.

use super::{
    output::word,
    table::{
        Align::{Left, Right},
        Table,
    },
};
use crate::report::{ClientListing, Killed};

pub(super) fn render(listing: &ClientListing) -> String {
    let mut table = Table::new([
        ("ID", Right),
        ("ADDR", Left),
        ("FD", Right),
        ("NAME", Left),
        ("CLASS", Left),
        ("TRANSPORT", Left),
        ("AGE", Right),
        ("IDLE", Right),
        ("IN FLIGHT", Right),
        ("INPUT", Right),
        ("OUTPUT", Right),
        ("LAST", Left),
    ]);
    for client in &listing.clients {
        table.row([
            &client.id.0,
            &client
                .addr
                .map_or("-".into(), |address| address.to_string()),
            &client.fd,
            &if client.name.is_empty() {
                "-"
            } else {
                &client.name
            },
            &word(&client.class),
            &word(&client.transport),
            &format!("{}s", client.age_seconds),
            &format!("{}s", client.idle_seconds),
            &client.in_flight,
            &client.input_bytes,
            &client.output_bytes,
            &client.last.as_deref().unwrap_or("-"),
        ]);
    }
    table.render()
}

pub(super) fn render_killed(Killed { killed }: &Killed) -> String {
    format!(
        "closed {killed} connection{}\n",
        if *killed == 1 { "" } else { "s" }
    )
}
