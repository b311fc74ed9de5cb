//! Chooses the faults of one round of the soak, and says when the group has to take writes all the same.

use rand::{Rng, RngExt};

use crate::commands::drill::links::Direction;
use crate::commands::drill::scratch::{NODES, others};

const MAX_FAULTS_IN_ROUND: usize = 5;
const MAX_FAULTS_AT_ONCE: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Kill,
    Stop,
    Freeze,
    /// The node is killed, and starts again with an empty directory.
    Wipe,
    /// A bit flips in the node's log. The group has to mend that by itself.
    Damage,
    /// Nothing reaches or leaves the node.
    Isolate,
    /// Nothing reaches the node.
    Deafen,
    /// The node loses its link to one other.
    CutLink,
}

/// The kinds that occur twice are drawn twice as often.
const KINDS: [Kind; 10] = {
    use Kind::*;
    [Kill, Kill, Stop, Freeze, Freeze, Wipe, Damage, Isolate, Deafen, CutLink]
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub kind: Kind,
    pub node: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Begin(Fault),
    End(Fault),
}

impl Fault {
    fn halts_node(self) -> bool {
        matches!(self.kind, Kind::Kill | Kind::Stop | Kind::Freeze | Kind::Wipe)
    }

    pub fn cuts(self) -> Vec<Direction> {
        let (node, [next, last]) = (self.node, others(self.node));
        match self.kind {
            Kind::Isolate => vec![(next, node), (last, node), (node, next), (node, last)],
            Kind::Deafen => vec![(next, node), (last, node)],
            Kind::CutLink => vec![(next, node), (node, next)],
            Kind::Kill | Kind::Stop | Kind::Freeze | Kind::Wipe | Kind::Damage => Vec::new(),
        }
    }
}

/// The faults at one moment of a round.
#[derive(Default)]
pub struct Situation {
    pub active: Vec<Fault>,
    /// A wiped node may have no vote until the round is over.
    pub wiped: Option<usize>,
    has_damage: bool,
}

impl Situation {
    pub fn apply(&mut self, step: Step) {
        match step {
            Step::Begin(fault) => {
                self.active.push(fault);
                self.has_damage |= fault.kind == Kind::Damage;
                if fault.kind == Kind::Wipe {
                    self.wiped = Some(fault.node);
                }
            }
            Step::End(fault) => self.active.retain(|&other| other != fault),
        }
    }

    /// Whether two voters run, and reach each other in both directions.
    pub fn has_majority(&self) -> bool {
        let votes = |node| self.wiped != Some(node) && !self.is_halted(node);
        let is_open = |direction| !self.active.iter().any(|fault| fault.cuts().contains(&direction));
        NODES.into_iter().any(|one| {
            let [other, _] = others(one);
            votes(one) && votes(other) && is_open((one, other)) && is_open((other, one))
        })
    }

    fn is_halted(&self, node: usize) -> bool {
        self.active.iter().any(|fault| fault.node == node && fault.halts_node())
    }

    /// With one wipe and one damaged value in a round at most, every write keeps a sound copy.
    fn allows(&self, fault: Fault) -> bool {
        let is_possible = match fault.kind {
            Kind::Wipe => self.wiped.is_none() && !self.is_halted(fault.node),
            Kind::Damage => !self.has_damage && self.wiped != Some(fault.node),
            _ => !fault.halts_node() || !self.is_halted(fault.node),
        };
        is_possible && !self.active.contains(&fault)
    }
}

/// The steps of one round, after which every fault has ended.
pub fn draw_round(rng: &mut impl Rng) -> Vec<Step> {
    let mut situation = Situation::default();
    let mut steps = Vec::new();
    let mut faults_left = rng.random_range(2..=MAX_FAULTS_IN_ROUND);
    while faults_left > 0 || !situation.active.is_empty() {
        let active = &situation.active;
        let may_begin = faults_left > 0 && active.len() < MAX_FAULTS_AT_ONCE;
        let step = if active.is_empty() || (may_begin && rng.random_ratio(2, 3)) {
            let kind = KINDS[rng.random_range(0..KINDS.len())];
            let fault = Fault { kind, node: rng.random_range(0..NODES.len()) };
            if !situation.allows(fault) {
                continue;
            }
            faults_left -= 1;
            Step::Begin(fault)
        } else {
            Step::End(active[rng.random_range(0..active.len())])
        };
        situation.apply(step);
        steps.push(step);
    }
    steps
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::Kind::*;
    use super::*;

    #[test]
    fn writes_are_expected_while_two_voters_reach_each_other() {
        for (faults, has_majority) in [
            (&[(Kill, 0), (Isolate, 0), (Damage, 1)][..], true),
            (&[(CutLink, 0), (CutLink, 1)], true),
            (&[(Freeze, 2), (CutLink, 1)], true),
            (&[(Freeze, 2), (CutLink, 0)], false),
            (&[(Stop, 0), (Deafen, 1)], false),
        ] {
            let mut situation = Situation::default();
            faults.iter().for_each(|&(kind, node)| situation.apply(Step::Begin(Fault { kind, node })));
            assert_eq!(situation.has_majority(), has_majority, "{faults:?}");
        }

        let mut situation = Situation::default();
        let wipe = Fault { kind: Wipe, node: 0 };
        for step in [Step::Begin(wipe), Step::End(wipe), Step::Begin(Fault { kind: Kill, node: 1 })] {
            situation.apply(step);
        }
        assert!(!situation.has_majority(), "a wiped node counts before it has rejoined");
    }

    #[test]
    fn a_round_overlaps_faults_ends_them_all_and_leaves_a_sound_copy() {
        let mut rng = StdRng::seed_from_u64(0);
        let mut most_at_once = 0;
        for _ in 0..1000 {
            let steps = draw_round(&mut rng);
            let mut situation = Situation::default();
            for &step in &steps {
                situation.apply(step);
                most_at_once = most_at_once.max(situation.active.len());
            }
            assert_eq!(situation.active, []);
            for kind in [Wipe, Damage] {
                let is_of_kind = |step: &&Step| matches!(step, Step::Begin(fault) if fault.kind == kind);
                assert!(steps.iter().filter(is_of_kind).count() <= 1, "{steps:?}");
            }
        }
        assert_eq!(most_at_once, MAX_FAULTS_AT_ONCE);
    }
}
