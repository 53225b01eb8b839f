//! Starts the gateway's background tasks, stops them at shutdown, and notices when a task dies.
//!
//! A task is dead if it panicked, or if it returned although it should run until shutdown. The
//! supervisor logs each death once and remembers the task's name for the health report. It does not
//! restart the task, because a panic may have left the task's shared state inconsistent.

use std::{any::Any, collections::BTreeSet, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// A group of named background tasks that are stopped together. Clones refer to the same group.
///
/// Tasks that must be stopped or awaited separately go in a [`Self::child`] group. Task names are
/// shown in the public health report, so they must not contain secrets or content hashes.
#[derive(Clone, Default)]
pub struct Supervisor {
    tasks: TaskTracker,
    shutdown: CancellationToken,
    /// The dead tasks of the root group and all its descendants, which share this list.
    dead: Arc<Mutex<Vec<DeadTask>>>,
}

/// The record of a background task that panicked or returned too early.
struct DeadTask {
    name: String,
    /// The shutdown signal of the task's group. Once the group is stopped, the task is no longer
    /// expected to run, so the record is dropped.
    shutdown: CancellationToken,
}

/// When a periodic task runs for the first time.
#[derive(Clone, Copy, PartialEq)]
pub enum FirstRunTiming {
    Immediately,
    AfterInterval,
}

impl Supervisor {
    /// Creates a group that can be stopped without stopping this group. Stopping this group also
    /// cancels the child's tasks, but does not wait for them.
    pub fn child(&self) -> Self {
        Self {
            tasks: TaskTracker::new(),
            shutdown: self.shutdown.child_token(),
            dead: Arc::clone(&self.dead),
        }
    }

    /// Starts a task that should run until shutdown, when it is dropped. If the task returns or
    /// panics before that, it is dead.
    pub fn spawn(&self, name: impl Into<String>, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_graceful(name, |shutdown| shutdown.run_until_cancelled_owned(task).map(drop));
    }

    /// Starts a task that may finish at any time. It is dropped at shutdown, and is dead only if it
    /// panics.
    pub fn spawn_finite(
        &self,
        name: impl Into<String>,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let task = self.shutdown.clone().run_until_cancelled_owned(task).map(drop);
        self.supervise(name.into(), true, task);
    }

    /// Starts a task that calls `run` repeatedly until shutdown. `interval` is the pause between the
    /// end of one run and the start of the next, so runs never overlap. If a run panics, the task
    /// is dead and does not run again.
    pub fn spawn_periodic<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: impl Into<String>,
        first_run: FirstRunTiming,
        interval: Duration,
        mut run: impl FnMut() -> F + Send + 'static,
    ) {
        self.spawn(name, async move {
            if first_run == FirstRunTiming::AfterInterval {
                sleep(interval).await;
            }
            loop {
                run().await;
                sleep(interval).await;
            }
        });
    }

    /// Like [`Self::spawn`], for a task that has to clean up at shutdown. The task is not dropped:
    /// it receives the shutdown signal and must return by itself once that is cancelled.
    pub fn spawn_graceful<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: impl Into<String>,
        start: impl FnOnce(CancellationToken) -> F,
    ) {
        // A child token, so that the task cannot stop the whole group.
        self.supervise(name.into(), false, start(self.shutdown.child_token()));
    }

    /// Tells the tasks of this group and of its descendants to stop, without waiting for them.
    pub fn cancel(&self) {
        self.shutdown.cancel();
    }

    /// Calls [`Self::cancel`], and waits until every task of this group has ended.
    pub async fn stop(&self) {
        self.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Returns a future that cancels this group when the future is dropped. This ties the tasks to
    /// the work that awaits the future, such as the work that only a cluster's leader does.
    pub fn run_until_dropped(self) -> impl Future<Output = ()> {
        // The guard is created outside the future, so that it also works if that is never polled.
        let guard = self.shutdown.clone().drop_guard();
        async move {
            let _guard = guard;
            self.shutdown.cancelled().await;
        }
    }

    /// The names of the dead tasks in the root group and all its descendants, leaving out groups
    /// that have been stopped.
    pub fn dead_tasks(&self) -> BTreeSet<String> {
        let mut dead = self.dead.lock();
        dead.retain(|task| !task.shutdown.is_cancelled());
        dead.iter().map(|task| task.name.clone()).collect()
    }

    /// Runs `task` to its end, and logs and records that end if it is a death.
    fn supervise(
        &self,
        name: String,
        may_finish: bool,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let shutdown = self.shutdown.clone();
        let dead = Arc::clone(&self.dead);
        self.tasks.spawn(async move {
            match AssertUnwindSafe(task).catch_unwind().await {
                Ok(()) if may_finish || shutdown.is_cancelled() => return,
                Ok(()) => tracing::error!("the background task \"{name}\" has ended unexpectedly"),
                Err(panic) => {
                    let message = panic_message(&*panic);
                    tracing::error!("the background task \"{name}\" has panicked: {message}");
                }
            }
            dead.lock().push(DeadTask { name, shutdown });
        });
    }
}

/// The text that was passed to `panic!`, if the panic's payload is a string.
fn panic_message(payload: &(dyn Any + Send)) -> &str {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    formatted.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::sync::{mpsc, oneshot};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    /// Waits until the group's tasks have ended by themselves, and returns the dead tasks' names.
    async fn dead_at_end(group: &Supervisor) -> Vec<String> {
        group.tasks.close();
        group.tasks.wait().await;
        group.dead_tasks().into_iter().collect()
    }

    /// A task that never ends, and a receiver that reports an error once that task is dropped.
    fn endless_task() -> (impl Future<Output = ()>, oneshot::Receiver<()>) {
        let (sender, dropped) = oneshot::channel();
        let task = async move {
            let _sender = sender;
            pending::<()>().await;
        };
        (task, dropped)
    }

    #[tokio::test]
    async fn returning_is_a_death_unless_the_task_may_finish() {
        let supervisor = Supervisor::default();
        supervisor.spawn("endless", async {});
        supervisor.spawn_graceful("graceful", |_| async {});
        supervisor.spawn_finite("finite", async {});
        assert_eq!(dead_at_end(&supervisor).await, ["endless", "graceful"]);
    }

    #[tokio::test]
    async fn a_panic_is_a_death_for_every_kind_of_task() {
        let supervisor = Supervisor::default();
        supervisor.spawn("endless", async { panic!("a bug") });
        supervisor.spawn_finite("finite", async { panic!("a bug") });
        supervisor.spawn_graceful("graceful", |_| async { panic!("a bug") });
        supervisor.spawn_periodic("periodic", FirstRunTiming::Immediately, HOUR, || async {
            panic!("a bug")
        });
        assert_eq!(dead_at_end(&supervisor).await, ["endless", "finite", "graceful", "periodic"]);
    }

    #[tokio::test]
    async fn stopping_drops_tasks_and_waits_for_graceful_ones() {
        let supervisor = Supervisor::default();
        let (task, mut dropped) = endless_task();
        let (sender, mut cleaned_up) = oneshot::channel();
        supervisor.spawn("endless", task);
        supervisor.spawn_finite("finite", pending());
        supervisor.spawn_graceful("graceful", |shutdown| async move {
            shutdown.cancelled().await;
            sleep(Duration::from_millis(10)).await;
            sender.send(()).unwrap();
        });
        supervisor.stop().await;
        assert_eq!(dropped.try_recv(), Err(oneshot::error::TryRecvError::Closed));
        assert_eq!(cleaned_up.try_recv(), Ok(()));
        assert!(supervisor.dead.lock().is_empty());
    }

    #[tokio::test]
    async fn a_periodic_task_repeats_and_can_wait_for_its_first_run() {
        let supervisor = Supervisor::default();
        let (sender, mut runs) = mpsc::unbounded_channel();
        for (name, first_run, interval) in [
            ("delayed", FirstRunTiming::AfterInterval, HOUR),
            ("frequent", FirstRunTiming::Immediately, Duration::from_millis(1)),
        ] {
            let sender = sender.clone();
            supervisor.spawn_periodic(name, first_run, interval, move || {
                sender.send(name).unwrap();
                async {}
            });
        }
        for _ in 0..3 {
            assert_eq!(runs.recv().await, Some("frequent"));
        }
        supervisor.stop().await;
    }

    #[tokio::test]
    async fn the_root_reports_a_childs_dead_task_until_the_child_is_stopped() {
        let root = Supervisor::default();
        let child = root.child();
        root.spawn("in the root", async {});
        child.spawn("in the child", async {});
        dead_at_end(&child).await;
        assert_eq!(dead_at_end(&root).await, ["in the child", "in the root"]);
        child.stop().await;
        assert_eq!(dead_at_end(&root).await, ["in the root"]);
    }

    #[tokio::test]
    async fn a_child_is_cancelled_with_its_parent_or_when_its_future_is_dropped() {
        let root = Supervisor::default();
        let (task, dropped) = endless_task();
        let leader = root.child();
        leader.spawn("leader only", task);
        drop(leader.run_until_dropped());
        assert!(dropped.await.is_err());
        assert!(!root.shutdown.is_cancelled());

        let (task, dropped) = endless_task();
        root.child().spawn("in a child", task);
        root.cancel();
        assert!(dropped.await.is_err());
        assert!(root.dead.lock().is_empty());
    }
}
