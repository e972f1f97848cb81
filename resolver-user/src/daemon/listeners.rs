//! The sockets that clients reach, opened and closed as the host's addresses come and go.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use anyhow::{Context, Result};
use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::{info, warn};

use super::{
    certificate::ServerCertificate,
    engine::Engine,
    transport::{
        quic,
        tcp::{self, Protocol},
        udp,
    },
};
use crate::{
    config::UrlPath,
    socket::{Listener, Service, bind_quic, bind_tcp, bind_udp},
};

pub struct Listeners {
    engine: Arc<Engine>,
    /// The certificate and key for the encrypted listeners.
    pub certificate: Option<Arc<ServerCertificate>>,
    https_path: Arc<UrlPath>,
    /// Each with the address that it is bound to, which differs when the configured port is 0.
    open: BTreeMap<Listener, (SocketAddr, DropGuard)>,
}

/// Plain DNS has a UDP socket for each worker thread.
fn udp_sockets() -> usize {
    Handle::current().metrics().num_workers()
}

impl Listeners {
    pub fn new(
        engine: Arc<Engine>,
        certificate: Option<ServerCertificate>,
        https_path: UrlPath,
    ) -> Self {
        Self {
            engine,
            certificate: certificate.map(Arc::new),
            https_path: https_path.into(),
            open: BTreeMap::new(),
        }
    }

    /// The descriptors that `listeners` take.
    pub fn descriptors(listeners: &[Listener]) -> usize {
        listeners
            .iter()
            .map(|listener| 1 + usize::from(listener.service == Service::Dns) * udp_sockets())
            .sum()
    }

    pub fn open(&mut self, listener: Listener) -> Result<()> {
        let closed = CancellationToken::new();
        let address = self.start(listener, &closed)?;
        self.open.insert(listener, (address, closed.drop_guard()));
        info!(
            "listening {}",
            Listener {
                address,
                ..listener
            }
        );
        Ok(())
    }

    /// Serves until `closed` fires. Returns the address that was bound.
    fn start(
        &self,
        Listener {
            service,
            mut address,
        }: Listener,
        closed: &CancellationToken,
    ) -> Result<SocketAddr> {
        let engine = &self.engine;
        let tls = |protocols| {
            self.certificate
                .as_ref()
                .context("there is no certificate")?
                .server_config(protocols)
        };
        let mut sockets = Vec::new();
        let protocol = match service {
            Service::Quic => {
                let listener = quic::Listener::new(bind_quic(address)?, tls(&["doq"])?)?;
                address = listener.address;
                engine
                    .tasks
                    .spawn(listener.serve(engine.clone(), closed.clone()));
                return Ok(address);
            }
            Service::Tls => Protocol::Tls(tls(&["dot"])?.into()),
            Service::Https => {
                Protocol::Https(tls(&["h2", "http/1.1"])?.into(), self.https_path.clone())
            }
            Service::Dns | Service::Metrics => {
                sockets = bind_udp(address, udp_sockets())?;
                address = sockets[0].local_addr();
                Protocol::Dns
            }
        };
        let stream = bind_tcp(address, service)?;
        address = stream.local_addr()?;
        for socket in sockets {
            engine
                .tasks
                .spawn(udp::serve(engine.clone(), socket, closed.clone()));
        }
        engine
            .tasks
            .spawn(tcp::serve(engine.clone(), stream, protocol, closed.clone()));
        Ok(address)
    }

    /// Closes and opens listeners to match `wanted`. A failed open is retried at the host's next change.
    pub fn keep_only(&mut self, wanted: &[Listener]) {
        for (listener, _) in self
            .open
            .extract_if(.., |listener, _| !wanted.contains(listener))
        {
            info!("no longer listening {listener}");
        }
        for &listener in wanted {
            if !self.open.contains_key(&listener)
                && let Err(error) = self.open(listener)
            {
                warn!("{error:#}");
            }
        }
    }

    /// Stops accepting queries. Queries already received are still answered.
    pub fn close_all(&mut self) {
        self.open.clear();
        self.engine.connections.drain();
    }

    /// The open listeners, with the addresses that they are actually bound to.
    pub fn all(&self) -> Vec<Listener> {
        self.open
            .iter()
            .map(|(&listener, &(address, _))| Listener {
                address,
                ..listener
            })
            .collect()
    }

    pub fn addresses(&self, service: Service) -> Vec<SocketAddr> {
        self.all()
            .into_iter()
            .filter(|listener| listener.service == service)
            .map(|listener| listener.address)
            .collect()
    }
}
