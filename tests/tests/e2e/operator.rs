//! A bare connection to the control socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use lab::PATIENCE;
use serde_json::{Value, json};

use crate::site::Site;

pub struct Operator(pub BufReader<UnixStream>);

impl Operator {
    pub fn connect(site: &Site) -> Result<Self> {
        let stream = UnixStream::connect(site.daemon.control_socket())?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn subscribe(site: &Site, mut filters: Value) -> Result<Self> {
        let mut operator = Self::connect(site)?;
        filters["command"] = "monitor".into();
        operator.call(&filters)?;
        Ok(operator)
    }

    pub fn send(&mut self, text: &str) -> Result<()> {
        Ok(self.0.get_mut().write_all(text.as_bytes())?)
    }

    pub fn line(&mut self) -> Result<Value> {
        let mut line = String::new();
        self.0.read_line(&mut line).context("no line came")?;
        serde_json::from_str(&line).with_context(|| format!("got {line:?}"))
    }

    pub fn call(&mut self, request: &Value) -> Result<Value> {
        self.send(&format!("{request}\n"))?;
        let mut reply = self.line()?;
        ensure!(reply["error"].is_null(), "{request}: {reply}");
        Ok(reply["result"].take())
    }

    pub fn clients(&mut self) -> Result<Vec<Value>> {
        let mut listing = self.call(&json!({"command": "client_list"}))?;
        Ok(serde_json::from_value(listing["clients"].take())?)
    }
}
