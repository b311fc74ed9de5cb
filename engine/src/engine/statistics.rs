//! Figures for an operator. Nothing is decided by them.

use crate::engine::Engine;

/// The counts start when the log is opened.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Statistics {
    /// Of the tree nodes that the log has.
    pub cached_bytes: u64,
    pub cache_capacity_bytes: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub appended_bytes: u64,
    /// What the cleaner would free from the files that it may take and that are used less than its target.
    pub cleaner_backlog_bytes: u64,
}

impl Engine {
    pub fn statistics(&self) -> Statistics {
        let (cache_hits, cache_misses) = self.nodes.hits_and_misses();
        Statistics {
            cached_bytes: self.nodes.cached_bytes(),
            cache_capacity_bytes: self.config.clean_node_bytes(),
            cache_hits,
            cache_misses,
            appended_bytes: self.log.appended_bytes(),
            cleaner_backlog_bytes: self.space.backlog_bytes(),
        }
    }
}
