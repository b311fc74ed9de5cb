//! Measurements beside their goals.

use std::fmt::Display;
use std::time::Duration;

use bytesize::ByteSize;

#[derive(Default)]
pub struct Report {
    has_missed: bool,
}

impl Report {
    pub fn note(&self, what: &str, measured: impl Display) {
        println!("         {what}: {measured}");
    }

    pub fn goal(&mut self, what: &str, measured: impl Display, goal: impl Display, is_met: bool) {
        println!("  {:6} {what}: {measured} (goal: {goal})", if is_met { "met" } else { "MISSED" });
        self.has_missed |= !is_met;
    }

    pub fn bytes_at_most(&mut self, what: &str, bytes: u64, most: u64) {
        self.goal(what, ByteSize(bytes), format!("at most {}", ByteSize(most)), bytes <= most);
    }

    pub fn bytes_at_least(&mut self, what: &str, bytes: u64, least: u64) {
        self.goal(what, ByteSize(bytes), format!("at least {}", ByteSize(least)), bytes >= least);
    }

    pub fn time_at_most(&mut self, what: &str, time: Duration, most: Duration) {
        self.goal(what, format!("{time:.2?}"), format!("at most {most:.2?}"), time <= most);
    }

    pub fn exactly(&mut self, what: &str, measured: impl Display, goal: impl Display) {
        let is_met = measured.to_string() == goal.to_string();
        self.goal(what, measured, goal, is_met);
    }

    pub fn has_missed(&self) -> bool {
        self.has_missed
    }
}
