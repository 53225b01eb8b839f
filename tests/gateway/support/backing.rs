//! A PostgreSQL server and an S3 server, which start when the first test needs them. The unit tests
//! also use this module.

use std::{
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::LazyLock,
};

use serde_json::Value;

/// The script that runs the servers, and the JSON that it printed. The servers stop when this
/// process exits, because exiting closes the script's standard input.
static SERVERS: LazyLock<(Child, Value)> = LazyLock::new(|| {
    let mut python = Command::new("python3");
    python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/e2e/backing.py"));
    let mut child = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    (child, serde_json::from_str(&line).expect("PostgreSQL and s3s-fs start"))
});

/// Whether the `TEST_ON` environment variable asks for this server (`postgres` or `s3`) to be used
/// in place of the data folder.
pub fn is_on(server: &str) -> bool {
    std::env::var("TEST_ON").is_ok_and(|servers| servers.split(',').any(|name| name == server))
}

pub fn port(server: &str) -> u16 {
    serde_json::from_value(SERVERS.1[server].clone()).unwrap()
}

/// The environment variables that a gateway needs to use the servers.
pub fn variables() -> Vec<(String, String)> {
    let pair = |(name, value): (&String, &Value)| (name.clone(), value.as_str().unwrap().into());
    SERVERS.1["variables"].as_object().unwrap().iter().map(pair).collect()
}

/// The storage of one test: a new database and an empty prefix in the bucket, which have the same
/// name.
#[derive(Clone)]
pub struct Backing(String);

impl Backing {
    pub fn new() -> Self {
        let name = format!("store{}", rand::random::<u64>());
        Self("postgres".into()).sql(&format!("CREATE DATABASE {name}"));
        Self(name)
    }

    pub fn database_url(&self, port: u16) -> String {
        format!("postgres://seedhead@127.0.0.1:{port}/{}", self.0)
    }

    pub fn s3_url(&self) -> String {
        format!("s3://seedhead/{}", self.0)
    }

    /// The folder in which the S3 server keeps each object of this prefix as a file.
    pub fn objects(&self) -> PathBuf {
        PathBuf::from(SERVERS.1["objects"].as_str().unwrap()).join(&self.0)
    }

    pub fn sql(&self, statements: &str) -> String {
        let mut psql = Command::new(SERVERS.1["psql"].as_str().unwrap());
        psql.args(["-AtXq", "-c", statements, &self.database_url(port("postgres"))]);
        let output = psql.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().into()
    }
}
