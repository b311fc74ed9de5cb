//! Reads the logs of a group's nodes.
//!
//! The nodes log JSON, whose `event` key names a line's [`Mark`]. Tests wait for marks and count them, so
//! that rewording a message breaks no test. Only a test whose subject is what a user reads looks at the
//! words.

use matchpoint_engine::Mark;
use serde_json::Value;

use super::{Group, eventually};

struct Line {
    mark: Option<Mark>,
    /// The topic and the message, as the text format has them.
    text: String,
}

impl Line {
    /// A line that is not JSON has no mark. That is a panic, a line in the text format, or one still being
    /// written.
    fn parse(line: &str) -> Self {
        let json: Value = serde_json::from_str(line).unwrap_or_default();
        let (Some(topic), Some(message)) = (json["topic"].as_str(), json["message"].as_str()) else {
            return Self { mark: None, text: line.into() };
        };
        let mark = json["event"].as_str().map(|name| Mark::from_name(name).expect(line));
        Self { mark, text: format!("{topic}: {message}") }
    }
}

impl Group {
    /// All that the node's runs have written, byte for byte.
    pub fn raw_log(&self, node: usize) -> String {
        std::fs::read_to_string(self.log_path(node)).unwrap_or_default()
    }

    fn log_lines(&self, node: usize) -> Vec<Line> {
        self.raw_log(node).lines().map(Line::parse).collect()
    }

    /// The node's messages, one on each line. Check only that words are present: their absence proves
    /// nothing.
    pub fn log(&self, node: usize) -> String {
        self.log_lines(node).into_iter().map(|line| line.text + "\n").collect()
    }

    /// The messages with `mark` so far.
    ///
    /// Panics if the log has no marks at all, so that an empty result never comes from a log that was not
    /// read.
    pub fn marked(&self, node: usize, mark: Mark) -> Vec<String> {
        let lines = self.log_lines(node);
        assert!(lines.iter().any(|line| line.mark.is_some()), "the log of node {node} has no marks");
        lines.into_iter().filter(|line| line.mark == Some(mark)).map(|line| line.text).collect()
    }

    pub fn count_logged(&self, node: usize, mark: Mark) -> usize {
        self.marked(node, mark).len()
    }

    /// Waits until the node has logged `mark`.
    pub async fn logged(&self, node: usize, mark: Mark) {
        self.logged_with(node, mark, "").await;
    }

    /// Waits until the node has logged `mark` in a message that names `detail`, such as a member or a VLSN.
    pub async fn logged_with(&self, node: usize, mark: Mark, detail: &str) {
        let is_wanted = |line: &Line| line.mark == Some(mark) && line.text.contains(detail);
        let is_logged = async || self.log_lines(node).iter().any(is_wanted).then_some(());
        eventually(&format!("node {node} logs {mark:?} with {detail:?}"), is_logged).await;
    }

    /// Waits until the node exits with status 1, and checks that its error names `cause`.
    pub async fn exits_with_error(&mut self, node: usize, cause: &str) {
        assert_eq!(self.exit(node).await.code(), Some(1));
        self.logged_with(node, Mark::StoppedByError, cause).await;
    }

    /// Waits until the node has logged `words`. It is for a test of the message itself.
    pub async fn tells_the_user(&self, node: usize, words: &str) {
        let is_logged = async || self.log(node).contains(words).then_some(());
        eventually(&format!("node {node} logs {words:?}"), is_logged).await;
    }
}
