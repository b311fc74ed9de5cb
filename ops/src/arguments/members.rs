//! The commands that change who is in a group.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use matchpoint_node::Peer;

use super::{Connection, Tls};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Role {
    /// It votes once it has caught up
    Voter,
    /// It serves clients, and never votes or becomes master
    #[value(alias = "read_replica")]
    ReadReplica,
}

#[derive(Subcommand)]
pub enum MemberCommand {
    /// Show each member's role and addresses.
    List(Connection),
    /// Make a place for a node that you will start. `serve --join` does this by itself.
    Add {
        #[command(flatten)]
        place: MemberAddress,
        #[arg(long, default_value = "voter", ignore_case = true)]
        role: Role,
    },
    /// Take a member out of the group. Its node then stops.
    Remove(Subject),
    /// Give a read replica a vote.
    Promote(Subject),
    /// Have the others look for a member at another peer address.
    Update(MemberAddress),
}

#[derive(Args)]
pub struct Subject {
    #[arg(value_parser = Peer::parse_name)]
    pub name: String,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct MemberAddress {
    #[command(flatten)]
    pub member: Subject,
    /// Its peer address
    #[arg(value_name = "HOST:PORT", value_parser = Peer::parse_reachable)]
    pub address: String,
}

#[derive(Args)]
pub struct Recover {
    /// The data directory of the survivor, which is stopped
    pub dir: PathBuf,
    /// How far the revision moves forward. It must exceed the writes that the survivor has missed
    #[arg(long, value_name = "REVISIONS", default_value_t = 1_000_000_000, value_parser = clap::value_parser!(u64).range(1..=1 << 50))]
    pub advance: u64,
    /// Do not ask
    #[arg(long)]
    pub yes: bool,
    /// Go on even if the node had not caught up with its group, and so has only a part of the data
    #[arg(long)]
    pub force: bool,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub tls: Tls,
}
