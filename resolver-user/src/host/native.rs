//! What prevents a driver from using native XDP, and the command that fixes it.
//!
//! The rules are from the drivers' sources in Linux 6.1 and 6.12, for pages of 4 KiB.

use super::{Device, Model};

/// The MTU that fits one page along with XDP's headroom and `skb_shared_info`. This is the limit for
/// most drivers without multi-buffer support.
const ONE_PAGE_MTU: u32 = 3498;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObstacleKind {
    Mtu,
    Queues,
    ReceiveCoalescing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    pub kind: ObstacleKind,
    /// False for a guess about a driver whose rules are not known.
    pub is_certain: bool,
    pub cause: String,
    pub fix: String,
}

impl Device<'_> {
    /// The obstacles on every card that the program would run on.
    pub fn obstacles_to_native_xdp(&self) -> Vec<Obstacle> {
        let of_card = |card: &Self| {
            [
                card.mtu_obstacle(&self.link.name),
                card.queue_obstacle(),
                card.merging_obstacle(),
            ]
        };
        self.cards().flat_map(of_card).flatten().collect()
    }

    /// With striding RQ and a large MTU, mlx5 accepts the program but leaves each frame's first buffer empty.
    pub(super) fn hides_frames_from_native_xdp(&self) -> bool {
        self.driver.model == (Model::Mlx5 { striding_rq: true }) && self.link.mtu > ONE_PAGE_MTU
    }

    /// `top` is the device whose MTU this card follows.
    fn mtu_obstacle(&self, top: &str) -> Option<Obstacle> {
        let (name, mtu, xdp) = (&self.link.name, self.link.mtu, self.driver.xdp);
        if self.hides_frames_from_native_xdp() {
            return Some(Obstacle {
                kind: ObstacleKind::Mtu,
                is_certain: true,
                cause: format!("{name} has no usable native XDP at MTU {mtu} with rx_striding_rq"),
                fix: format!("run `ethtool --set-priv-flags {name} rx_striding_rq off`"),
            });
        }
        let largest = match self.driver.model {
            _ if xdp.is_some_and(|xdp| xdp.multi_buffer) => return None,
            Model::Mlx5 { .. } => return None,
            Model::Other if xdp.is_some_and(|xdp| !xdp.native) => return None,
            Model::Ena | Model::Other => ONE_PAGE_MTU,
            Model::Gve => 2032,
            Model::Ice => 3046,
            // Linux before 6.3, recognised by the driver not reporting its XDP features.
            Model::Virtio if xdp.is_none() => 4064,
            Model::Virtio | Model::Netvsc => 3506,
        };
        let is_certain = self.driver.model != Model::Other;
        let refuses = if is_certain { "refuses" } else { "may refuse" };
        (mtu > largest).then(|| Obstacle {
            kind: ObstacleKind::Mtu,
            is_certain,
            cause: format!("{name} {refuses} native XDP at MTU {mtu}"),
            fix: format!("if the network allows, run `ip link set dev {top} mtu {largest}`"),
        })
    }

    /// ena and gve reserve half of their queues for `XDP_TX`.
    fn queue_obstacle(&self) -> Option<Obstacle> {
        let (name, channels) = (&self.link.name, self.driver.channels?);
        let (half, arguments) = match self.driver.model {
            Model::Ena if 2 * channels.combined > channels.max_combined => {
                let half = channels.max_combined / 2;
                (half, format!("combined {half}"))
            }
            Model::Gve if channels.rx != channels.tx || 2 * channels.tx > channels.max_tx => {
                let half = (channels.max_tx / 2).min(channels.max_rx);
                (half, format!("rx {half} tx {half}"))
            }
            _ => return None,
        };
        Some(Obstacle {
            kind: ObstacleKind::Queues,
            is_certain: true,
            cause: format!("{name} refuses native XDP unless half of its queues are left for it"),
            fix: match half {
                0 => "it has one queue: use a larger machine, or another mode".to_owned(),
                _ => format!("run `ethtool -L {name} {arguments}`"),
            },
        })
    }

    fn merging_obstacle(&self) -> Option<Obstacle> {
        let (name, switches) = (&self.link.name, self.driver.offloads?.merging_off()?);
        let refuses = matches!(
            self.driver.model,
            Model::Gve | Model::Mlx5 { .. } | Model::Netvsc
        );
        refuses.then(|| Obstacle {
            kind: ObstacleKind::ReceiveCoalescing,
            is_certain: true,
            cause: format!("{name} refuses native XDP while LRO or hardware GRO is on"),
            fix: format!("run `ethtool -K {name} {switches}`"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::{Channels, Driver, Host, Link, Offloads, XdpFeatures};

    fn fixes(driver: Driver, mtu: u32) -> Vec<String> {
        let link = Link {
            name: "eth0".to_owned(),
            mtu,
            ..Link::default()
        };
        let card = Device {
            host: &Host::default(),
            link: &link,
            driver,
            ports: Vec::new(),
        };
        let obstacles = card.obstacles_to_native_xdp().into_iter();
        let command = |fix: &str| fix.split('`').nth(1).unwrap_or(fix).to_owned();
        obstacles.map(|obstacle| command(&obstacle.fix)).collect()
    }

    fn driver(model: Model, multi_buffer: Option<bool>) -> Driver {
        Driver {
            model,
            xdp: multi_buffer.map(|multi_buffer| XdpFeatures {
                native: true,
                transmits: true,
                multi_buffer,
            }),
            ..Driver::default()
        }
    }

    #[test]
    fn each_driver_is_advised_its_own_largest_mtu() {
        for (model, multi_buffer, largest) in [
            (Model::Ena, Some(false), 3498),
            (Model::Gve, Some(false), 2032),
            (Model::Ice, None, 3046),
            (Model::Virtio, None, 4064),
            (Model::Virtio, Some(false), 3506),
            (Model::Netvsc, Some(false), 3506),
        ] {
            let driver = driver(model, multi_buffer);
            assert_eq!(fixes(driver, largest), [""; 0], "{model:?}");
            let fix = format!("ip link set dev eth0 mtu {largest}");
            assert_eq!(fixes(driver, largest + 1), [fix], "{model:?}");
        }
    }

    #[test]
    fn several_buffers_lift_the_limit_but_not_for_mlx5_with_striding_queues() {
        let mlx5 = |striding_rq| Model::Mlx5 { striding_rq };
        for model in [Model::Virtio, Model::Ice, mlx5(false)] {
            assert_eq!(fixes(driver(model, Some(true)), 9000), [""; 0]);
        }
        assert_eq!(
            fixes(driver(mlx5(true), Some(true)), 9000),
            ["ethtool --set-priv-flags eth0 rx_striding_rq off"]
        );
    }

    #[test]
    fn a_cloud_card_as_it_comes_is_told_every_change_at_once() {
        let channels = Some(Channels {
            combined: 8,
            max_combined: 8,
            rx: 16,
            max_rx: 16,
            tx: 16,
            max_tx: 16,
        });
        let offloads = Some(Offloads {
            lro: true,
            ..Offloads::default()
        });
        let card = |model| Driver {
            channels,
            offloads,
            ..driver(model, Some(false))
        };
        assert_eq!(
            fixes(card(Model::Ena), 9001),
            [
                "ip link set dev eth0 mtu 3498",
                "ethtool -L eth0 combined 4"
            ]
        );
        assert_eq!(
            fixes(card(Model::Gve), 1460),
            ["ethtool -L eth0 rx 8 tx 8", "ethtool -K eth0 lro off"]
        );
        assert_eq!(fixes(card(Model::Virtio), 1500), [""; 0]);
    }
}
