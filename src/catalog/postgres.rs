//! The connections to a PostgreSQL server. A background task pings the server. While the server is
//! unavailable, every statement fails at once. When it is back, the pools are replaced, so that no
//! statement waits on a dead connection.

use std::{io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use sqlx::{
    ConnectOptions, Connection, PgConnection, PgPool,
    postgres::{PgConnectOptions, PgPoolOptions},
};
use tokio::time::{sleep, timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use url::Url;

use super::{
    Error, Result,
    error::unavailable_reason,
    migrations::{POSTGRES_MIGRATIONS, migrator},
};

const MAX_READERS: u32 = 8;
const PING_INTERVAL: Duration = Duration::from_millis(500);
/// A server that does not answer a ping or a connection within this time counts as unavailable.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);
/// Takes the write lock, which all gateways share. The timeout makes the server end the transaction
/// of a gateway that freezes while it has the lock.
const TAKE_WRITE_LOCK: &str =
    "SET LOCAL idle_in_transaction_session_timeout = '15s'; LOCK TABLE turn IN EXCLUSIVE MODE";

/// A handle to the PostgreSQL server that has the catalog. It reconnects after an outage.
#[derive(Clone)]
pub struct PostgresServer {
    state: Arc<Mutex<PoolsOrOutage>>,
    _monitor: Arc<AbortOnDropHandle<()>>,
}

/// The connection pools while the server is available, and otherwise the reason why it is not.
type PoolsOrOutage = std::result::Result<Arc<PostgresPools>, String>;

/// The connection pools to the PostgreSQL server, which are used until its next outage.
pub struct PostgresPools {
    /// The connections for statements that run outside a transaction.
    pub readers: PgPool,
    /// The connection for transactions. There is only one, so that each gateway has at most one
    /// request waiting for the write lock.
    writer: PgPool,
    pub lost: CancellationToken,
}

/// An open transaction on the PostgreSQL server.
pub struct PostgresTransaction {
    pub inner: sqlx::Transaction<'static, sqlx::Postgres>,
    /// Cancelled when the server becomes unavailable.
    pub lost: CancellationToken,
}

impl PostgresPools {
    fn new(options: &PgConnectOptions) -> Arc<Self> {
        let pool = |size, acquire_timeout| {
            PgPoolOptions::new()
                .max_connections(size)
                .acquire_timeout(acquire_timeout)
                .test_before_acquire(false)
                .idle_timeout(Duration::from_secs(60))
                .connect_lazy_with(options.clone())
        };
        Arc::new(Self {
            readers: pool(MAX_READERS, 2 * RESPONSE_TIMEOUT),
            writer: pool(1, Duration::from_secs(120)),
            lost: CancellationToken::new(),
        })
    }
}

impl PostgresServer {
    /// Connects and applies new migrations. If several gateways start together, one migrates and
    /// the others wait for it.
    pub async fn connect(url: &Url) -> Result<Self> {
        // PgBouncer refuses `extra_float_digits`, and the catalog has no floats.
        let options =
            PgConnectOptions::from_url(url)?.application_name("seedhead").extra_float_digits(None);
        let mut connection = with_timeout(options.connect()).await?;
        migrator(POSTGRES_MIGRATIONS).run_direct(None, &mut connection, false).await?;
        let state = Arc::new(Mutex::new(Ok(PostgresPools::new(&options))));
        let monitor = tokio::spawn(monitor_server(options, connection, Arc::clone(&state)));
        Ok(PostgresServer { state, _monitor: AbortOnDropHandle::new(monitor).into() })
    }

    pub fn pools(&self) -> sqlx::Result<Arc<PostgresPools>> {
        self.state.lock().clone().map_err(|reason| io::Error::other(reason).into())
    }

    /// Begins a transaction and waits for the write lock.
    pub async fn begin(&self) -> sqlx::Result<PostgresTransaction> {
        let pools = self.pools()?;
        // This runs in a separate task, because sqlx does not roll back a BEGIN whose future was
        // dropped.
        let beginning = tokio::spawn(async move {
            let beginning = async {
                let mut open =
                    pools.writer.begin_with("BEGIN ISOLATION LEVEL READ COMMITTED").await?;
                sqlx::raw_sql(TAKE_WRITE_LOCK).execute(&mut *open).await?;
                Ok(PostgresTransaction { inner: open, lost: pools.lost.clone() })
            };
            unless_lost(&pools.lost, beginning).await
        });
        beginning.await.map_err(io::Error::from)?
    }

    /// Begins a read-only transaction that sees one consistent snapshot. It has no time limit and
    /// blocks no writer.
    pub async fn begin_snapshot(&self) -> sqlx::Result<PostgresTransaction> {
        let pools = self.pools()?;
        let mut open =
            pools.readers.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let no_limits =
            "SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL statement_timeout = 0";
        sqlx::raw_sql(no_limits).execute(&mut *open).await?;
        Ok(PostgresTransaction { inner: open, lost: pools.lost.clone() })
    }

    pub async fn close(&self) {
        if let Ok(pools) = self.pools() {
            let closing = async { tokio::join!(pools.readers.close(), pools.writer.close()) };
            pools.lost.run_until_cancelled(closing).await;
        }
    }
}

/// Pings the server. When a ping fails, cancels the statements in progress, and reconnects until
/// the server is back.
async fn monitor_server(
    options: PgConnectOptions,
    mut connection: PgConnection,
    state: Arc<Mutex<PoolsOrOutage>>,
) {
    loop {
        sleep(PING_INTERVAL).await;
        let Err(error) = with_timeout(connection.ping()).await else { continue };
        let reason = unavailable_reason(&error);
        tracing::warn!("{}", Error::Unavailable(reason.clone()));
        if let Ok(pools) = std::mem::replace(&mut *state.lock(), Err(reason)) {
            pools.lost.cancel();
        }
        connection = loop {
            match with_timeout(options.connect()).await {
                Ok(connection) => break connection,
                Err(error) => *state.lock() = Err(unavailable_reason(&error)),
            }
            sleep(PING_INTERVAL / 2).await;
        };
        *state.lock() = Ok(PostgresPools::new(&options));
        tracing::info!("the database is back");
    }
}

async fn with_timeout<T>(work: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
    let silent = || io::Error::other(format!("no answer within {RESPONSE_TIMEOUT:?}")).into();
    timeout(RESPONSE_TIMEOUT, work).await.unwrap_or_else(|_| Err(silent()))
}

/// Runs `work`, but fails as soon as `lost` says that the server has become unavailable.
pub async fn unless_lost<T>(
    lost: &CancellationToken,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    let outcome = lost.run_until_cancelled(work).await;
    outcome.unwrap_or_else(|| Err(io::Error::other("the connection was lost").into()))
}
