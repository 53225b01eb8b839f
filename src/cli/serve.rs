//! `seedhead serve`: starts the gateway, prints its addresses, and runs until a signal stops it.

use anyhow::Result;

use tokio::signal::unix::{SignalKind, signal};

use super::{
    logging, options::GlobalOptions, output::print_result, reload::reload_on_sighup,
    signals::ShutdownSignals,
};
use crate::{
    app::App,
    config::{ClusterRole, Config, key_file},
    store::keyring,
    swarm::SwarmAddresses,
};

pub async fn run(options: &GlobalOptions) -> Result<()> {
    let file = options.config.as_deref();
    let (config, given) = Config::load_with_snapshot(file)?;
    let set_log_level = logging::start(config.log_level, config.log_format);
    let hangups = signal(SignalKind::hangup())?;
    let mut signals = ShutdownSignals::listen()?;

    let app = App::start(&config).await?;
    warn_about(&config);
    // Ignore a closed stdout: the gateway should run even if no one reads its output.
    let _ = print_result(if options.json {
        summary(&app).to_string()
    } else {
        banner(&app, &config, options)
    });

    tokio::select! {
        () = signals.next() => {}
        _ = reload_on_sighup(hangups, file, given, &app.library, set_log_level) => {}
    }
    let limit = config.http.drain_timeout;
    tracing::info!("stopping; transfers have {limit:?} to finish, or until a second signal");
    app.stop(async { tokio::time::timeout(limit, signals.next()).await.unwrap_or_default() }).await;
    Ok(())
}

/// Logs a warning for each combination of settings that is valid but probably a mistake.
fn warn_about(config: &Config) {
    if !config.nostr.follow.is_empty()
        && config.nostr.relays.is_empty()
        && config.dht.bootstrap.is_empty()
    {
        tracing::warn!(
            "following or mirroring a key needs nostr.relays or the DHT, and both are off"
        );
    }
    if !config.replicas.servers.is_empty() && !config.encryption.enabled {
        tracing::warn!(
            "the servers in replicas.servers can read what they hold, unlisted files too; see encryption.enabled"
        );
    }
    if config.encryption.enabled
        && keyring::key_path(config).is_some_and(|file| file.starts_with(&config.data_dir))
    {
        tracing::warn!(
            "the encryption key is in the data folder, so whoever gets the folder can read it; see encryption.key_file"
        );
    }
    if config.is_shared() && config.http.public_url.is_none() {
        tracing::warn!(
            "each gateway will give out links to itself; set http.public_url to the balancer's address"
        );
    }
    if config.role == ClusterRole::Worker {
        return;
    }
    let exposed = !config.http.listen.ip().is_loopback();
    if config.http.public_url.is_none() && config.http.listen.ip().is_unspecified() {
        tracing::warn!(
            "links will work on this machine only; set http.public_url to the address that others use"
        );
    }
    let is_local = |host: &str| host == "localhost" || host.starts_with("127.") || host == "[::1]";
    if config.seeder.listen.address.ip().is_loopback()
        && config.swarm_host().is_some_and(|host| !is_local(&host))
    {
        tracing::warn!(
            "only this machine can reach the seeder, so magnets fail elsewhere; set seeder.listen and tracker.udp_listen"
        );
    }
    if (exposed || config.http.public_url.is_some())
        && (config.uploads.anonymous || config.uploads.allow.is_empty())
    {
        tracing::warn!(
            "anyone who can reach this gateway can upload to it; uploads.allow limits that to named keys"
        );
    }
}

/// What `--json` prints at start-up, for scripts.
fn summary(app: &App) -> serde_json::Value {
    let SwarmAddresses { seeder, tracker, dht } = app.running.swarm.addresses;
    serde_json::json!({
        "url": app.links.base,
        "listen": { "http": app.running.http, "seeder": seeder, "tracker": tracker, "dht": dht },
        "pubkey": app.keys.public_key().to_hex(),
        "sign_in": app.sign_in_link,
    })
}

/// What is printed at start-up for people.
fn banner(app: &App, config: &Config, options: &GlobalOptions) -> String {
    if config.role == ClusterRole::Worker {
        let version = env!("CARGO_PKG_VERSION");
        let address = app.running.http;
        return format!(
            "Seedhead {version} is a worker. Its health is at http://{address}/api/health"
        );
    }
    let program = std::env::args().next().unwrap_or_else(|| "seedhead".into());
    let flag = options
        .config
        .as_ref()
        .map_or(String::new(), |file| format!(" --config {}", file.display()));
    let SwarmAddresses { seeder, tracker, dht } = app.running.swarm.addresses;
    let dht = dht.map_or("off".to_owned(), |address| address.to_string());
    format!(
        "Seedhead {version} is at {base}\n\n  \
         HTTP       {address}\n  \
         Seeder     {seeder}\n  \
         Tracker    {tracker} (UDP)\n  \
         DHT        {dht}\n  \
         Data       {data}\n  \
         Key        {npub}\n\n\
         Sign in as admin with this link, which works once, for an hour:\n\n  \
         {link}\n\n\
         For a new link:   {program}{flag} sign-in\n\
         From a terminal:  {program}{flag} add FILE\n\
         In a Nostr app:   add {base} as a Blossom server",
        version = env!("CARGO_PKG_VERSION"),
        base = app.links.base,
        link = app.sign_in_link,
        address = app.running.http,
        data = config.data_dir.display(),
        npub = key_file::npub(&app.keys),
    )
}
