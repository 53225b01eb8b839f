//! The catalog on a PostgreSQL server. While that is away every statement fails at once, and when it
//! is back there are new connections, so that none waits on a dead one.

use std::{io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use sqlx::{
    ConnectOptions, Connection, PgConnection, PgPool,
    postgres::{PgConnectOptions, PgDatabaseError, PgPoolOptions},
};
use tokio::time::{sleep, timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use url::Url;

use super::{
    Catalog, Error, Result,
    migrations::{POSTGRES_MIGRATIONS, migrator},
    sql::{Open, Pool},
};

const READERS: u32 = 8;
const PING_EVERY: Duration = Duration::from_millis(500);
/// A server that has not answered by then is away.
const PATIENCE: Duration = Duration::from_secs(5);
/// Takes the one turn to write, which a gateway that freezes in a transaction must not keep.
const TAKE_TURN: &str =
    "SET LOCAL idle_in_transaction_session_timeout = '15s'; LOCK TABLE turn IN EXCLUSIVE MODE";

#[derive(Clone)]
pub struct Server {
    state: Arc<Mutex<State>>,
    _watching: Arc<AbortOnDropHandle<()>>,
}

/// Or why there is none.
type State = std::result::Result<Arc<Link>, String>;

pub struct Link {
    /// For every statement that is in no transaction.
    pub readers: PgPool,
    /// One connection, so that a gateway has one place in the queue for the turn.
    writer: PgPool,
    pub lost: CancellationToken,
}

impl Catalog {
    /// Of gateways that start together, one migrates and the others wait for it.
    pub async fn connect(url: &Url) -> Result<Self> {
        // PgBouncer refuses `extra_float_digits`, and the catalog has no floats.
        let options =
            PgConnectOptions::from_url(url)?.application_name("seedhead").extra_float_digits(None);
        let mut connection = in_time(options.connect()).await?;
        migrator(POSTGRES_MIGRATIONS).run_direct(None, &mut connection, false).await?;
        let state = Arc::new(Mutex::new(Ok(Link::new(&options))));
        let watching = tokio::spawn(keep_watch(options, connection, Arc::clone(&state)));
        let server = Server { state, _watching: AbortOnDropHandle::new(watching).into() };
        Ok(Self::new(Pool::Postgres(server.clone()), Pool::Postgres(server)))
    }
}

impl Link {
    fn new(options: &PgConnectOptions) -> Arc<Self> {
        let pool = |size, patience| {
            PgPoolOptions::new()
                .max_connections(size)
                .acquire_timeout(patience)
                .test_before_acquire(false)
                .idle_timeout(Duration::from_secs(60))
                .connect_lazy_with(options.clone())
        };
        Arc::new(Self {
            readers: pool(READERS, 2 * PATIENCE),
            writer: pool(1, Duration::from_secs(120)),
            lost: CancellationToken::new(),
        })
    }
}

impl Server {
    pub fn link(&self) -> sqlx::Result<Arc<Link>> {
        self.state.lock().clone().map_err(|reason| io::Error::other(reason).into())
    }

    pub async fn begin(&self) -> sqlx::Result<Open> {
        let link = self.link()?;
        // In a task of its own: sqlx does not roll back a BEGIN whose caller has gone.
        let beginning = tokio::spawn(async move {
            let beginning = async {
                let mut open =
                    link.writer.begin_with("BEGIN ISOLATION LEVEL READ COMMITTED").await?;
                sqlx::raw_sql(TAKE_TURN).execute(&mut *open).await?;
                Ok(Open::Postgres(open, link.lost.clone()))
            };
            unless_lost(&link.lost, beginning).await
        });
        beginning.await.map_err(io::Error::from)?
    }

    /// A transaction that sees one moment however long it takes, and holds up no writer.
    pub async fn begin_snapshot(&self) -> sqlx::Result<Open> {
        let link = self.link()?;
        let mut open =
            link.readers.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let no_limits =
            "SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL statement_timeout = 0";
        sqlx::raw_sql(no_limits).execute(&mut *open).await?;
        Ok(Open::Postgres(open, link.lost.clone()))
    }

    pub async fn close(&self) {
        if let Ok(link) = self.link() {
            let closing = async { tokio::join!(link.readers.close(), link.writer.close()) };
            link.lost.run_until_cancelled(closing).await;
        }
    }
}

async fn keep_watch(
    options: PgConnectOptions,
    mut connection: PgConnection,
    state: Arc<Mutex<State>>,
) {
    loop {
        sleep(PING_EVERY).await;
        let Err(error) = in_time(connection.ping()).await else { continue };
        let reason = reason(&error);
        tracing::warn!("{}", Error::Away(reason.clone()));
        if let Ok(link) = std::mem::replace(&mut *state.lock(), Err(reason)) {
            link.lost.cancel();
        }
        connection = loop {
            match in_time(options.connect()).await {
                Ok(connection) => break connection,
                Err(error) => *state.lock() = Err(self::reason(&error)),
            }
            sleep(PING_EVERY / 2).await;
        };
        *state.lock() = Ok(Link::new(&options));
        tracing::info!("the database is back");
    }
}

async fn in_time<T>(work: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
    let silent = || io::Error::other(format!("no answer within {PATIENCE:?}")).into();
    timeout(PATIENCE, work).await.unwrap_or_else(|_| Err(silent()))
}

pub async fn unless_lost<T>(
    lost: &CancellationToken,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    let outcome = lost.run_until_cancelled(work).await;
    outcome.unwrap_or_else(|| Err(io::Error::other("the connection was lost").into()))
}

/// Whether the fault is with the server or the way to it, and not with the statement.
pub fn is_away(error: &sqlx::Error) -> bool {
    // Connections, resources, shutdown, a standby, and a transaction that was idle for too long.
    const CLASSES: [&str; 5] = ["08", "53", "57", "25006", "25P03"];
    match error {
        sqlx::Error::Io(_)
        | sqlx::Error::Tls(_)
        | sqlx::Error::Protocol(_)
        | sqlx::Error::PoolTimedOut => true,
        sqlx::Error::Database(error) => error
            .try_downcast_ref::<PgDatabaseError>()
            .is_some_and(|error| CLASSES.iter().any(|class| error.code().starts_with(class))),
        _ => false,
    }
}

/// Without the line of PostgreSQL's own source, which reads like one of the settings.
pub fn words(error: &sqlx::Error) -> String {
    let ours = error.as_database_error().and_then(|it| it.try_downcast_ref::<PgDatabaseError>());
    ours.map_or_else(|| error.to_string(), |error| error.message().into())
}

pub fn reason(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            "it hung up".into()
        }
        sqlx::Error::Io(error) => error.to_string(),
        sqlx::Error::Database(error) => error.message().into(),
        error => error.to_string(),
    }
}
