//! The state of the links between the machines.

use std::collections::BTreeSet;
use std::time::Duration;

use turmoil::Sim;

use super::name;

pub const CLIENT_HOST: &str = "clients";

#[derive(Default)]
pub struct Network {
    /// Directed links that lose everything. turmoil does not retransmit, so a connection that loses a
    /// segment stays silent for good, as behind a firewall that has forgotten it.
    pub cut: BTreeSet<(usize, usize)>,
    /// Links that keep everything back in both directions, and deliver it late.
    pub stalled: BTreeSet<(usize, usize)>,
    pub slow: Option<(usize, Duration)>,
    /// How much longer every message between two nodes takes.
    pub distance: Duration,
    pub powerless: BTreeSet<usize>,
}

impl Network {
    pub fn apply(&self, sim: &Sim, nodes: usize, max_latency: Duration) {
        for a in 0..nodes {
            if self.powerless.contains(&a) {
                sim.partition(name(a), CLIENT_HOST);
            } else {
                sim.repair(name(a), CLIENT_HOST);
            }
            for b in a + 1..nodes {
                let dark = self.powerless.contains(&a) || self.powerless.contains(&b);
                if !dark && (self.stalled.contains(&(a, b)) || self.stalled.contains(&(b, a))) {
                    sim.hold(name(a), name(b));
                    continue;
                }
                sim.release(name(a), name(b));
                for (from, to) in [(a, b), (b, a)].into_iter().filter(|link| dark || self.cut.contains(link))
                {
                    sim.partition_oneway(name(from), name(to));
                }
                let slow = self.slow.filter(|(node, _)| [a, b].contains(node));
                sim.set_link_latency(name(a), name(b), self.distance);
                sim.set_link_max_message_latency(
                    name(a),
                    name(b),
                    self.distance + slow.map_or(max_latency, |(_, delay)| delay),
                );
            }
        }
    }
}
