//! Progress bars, on standard error. One shows only on a terminal, and only once the work has lasted
//! a while.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const QUIET_TIME: Duration = Duration::from_millis(500);

/// Clears its line when it is dropped, so that a result or an error can follow.
pub struct Progress {
    bar: ProgressBar,
    /// Absent once the quiet time is over.
    show_at: Option<Instant>,
}

impl Progress {
    pub fn keys(action: &'static str, total: u64) -> Self {
        Self::new(action, Some(total), "{msg} {wide_bar} {human_pos}/{human_len} keys, {eta} left")
    }

    pub fn bytes(action: &'static str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left",
            None => "{msg} {bytes}, {bytes_per_sec}",
        };
        Self::new(action, total, template)
    }

    fn new(action: &'static str, total: Option<u64>, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden());
        Self { bar: bar.with_style(style).with_message(action), show_at: Some(Instant::now() + QUIET_TIME) }
    }

    /// For work whose own output would be mixed up with the bar.
    pub fn hide(&mut self) {
        self.show_at = None;
        self.bar.set_draw_target(ProgressDrawTarget::hidden());
    }

    pub fn add(&mut self, more: u64) {
        self.set(self.bar.position() + more);
    }

    pub fn set(&mut self, done: u64) {
        if self.show_at.take_if(|at| *at <= Instant::now()).is_some() {
            // This target draws nothing unless it is a terminal.
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.set_position(done);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
