//! The flags of `bench`.

use std::ops::RangeInclusive;
use std::time::Duration;

use clap::{Args, ValueEnum};
use matchpoint_client::limits::MAX_VALUE_BYTES;

use super::values::number;
use super::{Connection, duration};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const DURATIONS: RangeInclusive<Duration> = Duration::from_millis(100)..=DAY;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Workload {
    /// Puts of new keys
    Put,
    /// Puts of the loaded keys
    Overwrite,
    /// Puts of one key
    HotPut,
    /// Linearizable gets
    Get,
    /// Scans of 100 records
    Scan,
    /// Transfers between two accounts, by compare-and-swap
    Bank,
    /// The same under locks, which only the native API has
    BankLocks,
    /// The same as two additions, which only the native API has
    BankAdds,
    /// 50% gets, 50% updates
    YcsbA,
    /// 95% gets, 5% updates
    YcsbB,
    /// Only gets
    YcsbC,
    /// 95% gets of recent keys, 5% inserts
    YcsbD,
    /// 95% scans of 1 to 100 records, 5% inserts
    YcsbE,
    /// 50% gets, 50% a get and then an update
    YcsbF,
}

impl Workload {
    pub fn is_native(self) -> bool {
        matches!(self, Self::BankLocks | Self::BankAdds)
    }

    pub fn is_bank(self) -> bool {
        matches!(self, Self::Bank | Self::BankLocks | Self::BankAdds)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ApiName {
    /// etcd's unary calls, which etcd answers too
    Etcd,
    /// Pipelines, cursors and interactive transactions
    Native,
}

/// Takes only what a run makes up, so that a slip cannot aim one at a user's keys.
fn prefix(text: &str) -> Result<String, &'static str> {
    let digits = text.strip_prefix("bench/").and_then(|rest| rest.strip_suffix('/'));
    digits
        .filter(|digits| digits.len() == 4 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
        .map(|_| text.into())
        .ok_or("give the prefix that a run with --keep has named, such as bench/3fa2/")
}

#[derive(Args)]
pub struct Bench {
    #[arg(ignore_case = true)]
    pub workload: Workload,
    /// Which API to load [default: etcd, or native for a workload that needs it]
    #[arg(long, ignore_case = true)]
    api: Option<ApiName>,
    /// How many operations can be under way at once
    #[arg(long, value_name = "NUMBER", default_value = "256", value_parser = number(1..=65_536u32))]
    pub clients: u32,
    /// The clients share these, which go to the endpoints in turn
    #[arg(long, value_name = "NUMBER", default_value = "6", value_parser = number(1..=1024u32))]
    pub connections: u32,
    /// Operations a second, of all clients together [default: as many as are answered]
    #[arg(long, value_name = "NUMBER", value_parser = number(1..=u32::MAX))]
    pub rate: Option<u32>,
    /// How long to measure
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration(DURATIONS))]
    pub duration: Duration,
    /// Ends the run sooner, after so many measured operations
    #[arg(long, value_name = "NUMBER", value_parser = number(1..=u64::MAX))]
    pub count: Option<u64>,
    /// How long to run before measuring
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = duration(Duration::ZERO..=DAY))]
    pub warm_up: Duration,
    /// How many keys to load first [default: 100 for a bank, none for put and hot-put, or else 100000]
    #[arg(long, value_name = "NUMBER", value_parser = number(2..=u32::MAX))]
    pub keys: Option<u32>,
    /// The size of each value
    #[arg(long, value_name = "BYTES", default_value = "256", value_parser = number(0..=MAX_VALUE_BYTES as u32))]
    pub value_bytes: u32,
    /// Leave the run's keys in the store
    #[arg(long)]
    pub keep: bool,
    /// Loads nothing, but uses the keys that a run with --keep and the same --keys has left, and leaves them again
    #[arg(long, value_name = "PREFIX", value_parser = prefix)]
    pub reuse: Option<String>,
    #[command(flatten)]
    pub connection: Connection,
}

impl Bench {
    pub fn api(&self) -> ApiName {
        self.api.unwrap_or(if self.workload.is_native() { ApiName::Native } else { ApiName::Etcd })
    }
}
