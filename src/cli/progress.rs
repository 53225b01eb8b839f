//! Progress bars, drawn on stderr and only when it is a terminal.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::content::printable;

/// A bar that counts up to a known number of bytes. It disappears when it is dropped.
pub fn bar(action: &'static str, name: &str, bytes: u64) -> ProgressBar {
    let template = "{prefix:>9.bold} {wide_msg} [{bar:20}] {decimal_bytes}/{decimal_total_bytes} {decimal_bytes_per_sec} {eta}";
    styled(ProgressBar::new(bytes), template, action, name)
}

/// A byte counter, for a transfer whose size is not known.
pub fn counter(action: &'static str, name: &str) -> ProgressBar {
    let template = "{prefix:>9.bold} {wide_msg} {decimal_bytes} {decimal_bytes_per_sec}";
    styled(ProgressBar::no_length(), template, action, name)
}

/// A spinner, for a wait of unknown length.
pub fn spinner(action: &'static str, name: &str) -> ProgressBar {
    let spinner =
        styled(ProgressBar::new_spinner(), "{prefix:>9.bold} {msg} {spinner}", action, name);
    spinner.enable_steady_tick(Duration::from_millis(120));
    spinner
}

/// Returns a function that sets a bar's position and length. The function does not keep the bar alive.
pub fn callback(bar: &ProgressBar) -> impl Fn(u64, u64) + use<> {
    let bar = bar.downgrade();
    move |done, total| {
        let Some(bar) = bar.upgrade() else { return };
        bar.set_length(total);
        bar.set_position(done);
    }
}

fn styled(bar: ProgressBar, template: &str, action: &'static str, name: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are constants");
    bar.with_style(style.progress_chars("=> "))
        .with_prefix(action)
        .with_message(printable(name))
        .with_finish(ProgressFinish::AndClear)
}

/// The bytes that one file contributes to a progress bar, which several files may share. The count
/// decreases when bytes must be sent again.
#[derive(Clone)]
pub struct FileProgress {
    bar: ProgressBar,
    counted: Arc<AtomicU64>,
}

impl FileProgress {
    pub fn of(bar: &ProgressBar) -> Self {
        Self { bar: bar.clone(), counted: Arc::default() }
    }

    /// Sets the count, as when an upload resumes or restarts. Resets the bar's speed estimate, because
    /// the jump is not a transfer.
    pub fn set(&self, bytes: u64) {
        let before = self.counted.swap(bytes, Relaxed);
        if before != bytes {
            self.bar.set_position((self.bar.position() + bytes).saturating_sub(before));
            self.bar.reset_eta();
        }
    }

    pub fn add(&self, bytes: u64) {
        self.counted.fetch_add(bytes, Relaxed);
        self.bar.inc(bytes);
    }
}
