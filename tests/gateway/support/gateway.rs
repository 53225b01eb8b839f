//! Runs the built binary in a temporary folder, as a gateway or as a command.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output, Stdio},
};

use reqwest::{Method, RequestBuilder};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Backing, Reply, SendRequest, THRESHOLD, User, backing, text};

/// A fixed secret key, for gateways that have no key file in their data folder.
pub const IDENTITY: &str = "9999999999999999999999999999999999999999999999999999999999999999";

/// A temporary working folder with a config file. By default, its gateway listens only on loopback,
/// and contacts no relays or DHT nodes.
pub struct Folder {
    root: tempfile::TempDir,
    /// The settings that say where the catalog and the content are stored.
    storage_settings: Vec<(&'static str, String)>,
    /// The folder that contains blobs/ and chunks/, if the content is stored in a bucket.
    objects: Option<PathBuf>,
    pub variables: Vec<(String, String)>,
}

impl Folder {
    /// Makes a folder whose gateway uses the servers that `TEST_ON` names, or the data folder if
    /// `TEST_ON` names none.
    pub fn new(settings: &[(&str, &str)]) -> Self {
        let servers: Vec<_> =
            ["postgres", "s3"].into_iter().filter(|name| backing::is_on(name)).collect();
        if servers.is_empty() {
            Self::local(settings)
        } else {
            Self::on(&Backing::new(), &servers, settings)
        }
    }

    /// Makes a folder whose gateway ignores `TEST_ON`, for a test of the data folder itself.
    pub fn local(settings: &[(&str, &str)]) -> Self {
        let root = tempfile::tempdir().unwrap();
        let folder =
            Self { root, storage_settings: Vec::new(), objects: None, variables: Vec::new() };
        folder.configure(settings);
        folder
    }

    /// Makes a folder whose gateway uses `servers`, which may include `postgres` and `s3`.
    pub fn on(backing: &Backing, servers: &[&str], settings: &[(&str, &str)]) -> Self {
        let mut folder = Self::local(&[]);
        folder.move_to(backing, servers, settings);
        folder
    }

    /// Points the config file at other storage. This does not move any data.
    pub fn move_to(&mut self, backing: &Backing, servers: &[&str], settings: &[(&str, &str)]) {
        let url = |server: &&str| match *server {
            "postgres" => (
                "storage.database_url",
                format!("'{}'", backing.database_url(backing::port(server))),
            ),
            _ => ("storage.s3_url", format!("'{}'", backing.s3_url())),
        };
        self.storage_settings = servers.iter().map(url).collect();
        self.objects = servers.contains(&"s3").then(|| backing.objects());
        self.variables = backing::variables();
        self.configure(settings);
    }

    /// Replaces the config file with the test defaults and `settings`. Each value is TOML source.
    pub fn configure(&self, settings: &[(&str, &str)]) {
        let threshold = THRESHOLD.to_string();
        let base = [
            ("http.listen", "'127.0.0.1:0'"),
            ("seeder.listen", "'127.0.0.1:0'"),
            ("tracker.udp_listen", "'127.0.0.1:0'"),
            ("dht.listen", "'127.0.0.1:0'"),
            ("dht.bootstrap", "[]"),
            ("nostr.relays", "[]"),
            ("storage.chunk_threshold", &threshold),
        ];
        let storage_settings =
            self.storage_settings.iter().map(|(key, value)| (*key, value.as_str()));
        let merged: std::collections::BTreeMap<_, _> =
            base.into_iter().chain(storage_settings).chain(settings.iter().copied()).collect();
        let lines: String =
            merged.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        self.write("config.toml", lines.as_bytes());
    }

    pub fn path(&self, name: &str) -> PathBuf {
        let is_object = name.starts_with("data/blobs") || name.starts_with("data/chunks");
        match self.objects.as_ref().filter(|_| is_object) {
            Some(objects) => objects.join(&name["data/".len()..]),
            None => self.root.path().join(name),
        }
    }

    pub fn write(&self, name: &str, bytes: &[u8]) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn files_in(&self, name: &str) -> Vec<PathBuf> {
        let entries =
            walkdir::WalkDir::new(self.path(name)).sort_by_file_name().into_iter().flatten();
        entries
            .filter(|entry| entry.file_type().is_file())
            .map(walkdir::DirEntry::into_path)
            .collect()
    }

    /// Lists the files under blobs/ and chunks/ of a data folder or a backup.
    pub fn objects_in(&self, name: &str) -> Vec<PathBuf> {
        ["blobs", "chunks"]
            .iter()
            .flat_map(|kind| self.files_in(&format!("{name}/{kind}")))
            .collect()
    }

    /// Returns the path and the hash of each file in a folder.
    pub fn snapshot(&self, name: &str) -> Vec<(PathBuf, blake3::Hash)> {
        self.files_in(name)
            .into_iter()
            .map(|file| (file.clone(), blake3::hash(&fs::read(file).unwrap())))
            .collect()
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        self.seedhead(arguments).output().unwrap()
    }

    /// Lists the ffmpeg processes whose working directory is inside this folder.
    pub fn ffmpegs(&self) -> Vec<Pid> {
        let is_ours = |process: &Path| {
            fs::read_link(process.join("cwd"))
                .is_ok_and(|folder| folder.starts_with(self.root.path()))
                && fs::read_to_string(process.join("comm")).is_ok_and(|name| name == "ffmpeg\n")
        };
        let processes =
            fs::read_dir("/proc").unwrap().flatten().filter(|entry| is_ours(&entry.path()));
        processes
            .filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?))
            .collect()
    }

    pub fn seedhead(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(Path::new(env!("CARGO_BIN_EXE_seedhead")));
        command.args(arguments).current_dir(self.root.path()).env_clear().stdin(Stdio::null());
        command.envs(self.variables.iter().cloned());
        // If a test has created bin/, the command finds only the programs in that folder.
        let programs = Some(self.path("bin")).filter(|folder| folder.exists());
        command.env("PATH", programs.map_or_else(|| std::env::var_os("PATH").unwrap(), Into::into));
        command
    }

    /// Starts a gateway that is expected to refuse to start, and returns its error message.
    pub fn start_error(&self) -> String {
        let (mut child, first_line) = self.serve(Stdio::piped());
        if !first_line.is_empty() {
            child.kill().unwrap();
        }
        failure(child.wait_with_output().unwrap())
    }

    fn serve(&self, log: Stdio) -> (Child, String) {
        let mut child =
            self.seedhead(&["serve", "--json"]).stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let mut first_line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut first_line).unwrap();
        (child, first_line)
    }

    fn start(&self) -> (Process, Value) {
        let log = fs::File::options().create(true).append(true).open(self.path("log")).unwrap();
        let (child, first_line) = self.serve(log.into());
        let started = serde_json::from_str(&first_line);
        (
            Process(child),
            started.unwrap_or_else(|_| panic!("{}", fs::read_to_string(self.path("log")).unwrap())),
        )
    }
}

/// Asserts that a command succeeded, and returns its standard output.
pub fn success(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Asserts that a command failed with a one-line error message, and returns the message.
pub fn failure(output: Output) -> String {
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
    message
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A running `seedhead serve` process, which is killed on drop.
pub struct TestGateway {
    process: Process,
    pub folder: Folder,
    /// The JSON that the gateway printed when it started.
    pub started: Value,
    http: reqwest::Client,
}

impl TestGateway {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(settings: &[(&str, &str)]) -> Self {
        Self::in_folder(Folder::new(settings))
    }

    /// Starts a gateway that ignores `TEST_ON`, for a test of the data folder itself.
    pub fn local(settings: &[(&str, &str)]) -> Self {
        Self::in_folder(Folder::local(settings))
    }

    pub fn in_folder(folder: Folder) -> Self {
        let (process, started) = folder.start();
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none());
        Self { process, folder, started, http: http.build().unwrap() }
    }

    /// Kills the gateway with SIGKILL.
    pub fn kill(self) -> Folder {
        drop(self.process);
        self.folder
    }

    /// Kills the gateway and starts it again, on other ports and with an empty cache.
    pub fn restart(self) -> Self {
        Self::in_folder(self.kill())
    }

    /// Stops the gateway with SIGTERM, and asserts that it exits successfully.
    pub fn stop(mut self) -> Folder {
        self.terminate();
        assert!(self.wait().success());
        self.kill()
    }

    /// Stops the gateway and starts it again with other settings.
    pub fn reconfigure(self, settings: &[(&str, &str)]) -> Self {
        self.folder.configure(settings);
        Self::in_folder(self.stop())
    }

    pub async fn assert_has(&self, content: &[u8]) {
        self.get(&format!("/{}", super::sha256(content))).await.assert_is(content);
    }

    pub async fn has(&self, content: &[u8]) -> bool {
        self.request(Method::HEAD, &format!("/{}", super::sha256(content))).reply().await.status
            == 200
    }

    pub fn terminate(&self) {
        kill_process(Pid::from_child(&self.process.0), Signal::TERM).unwrap();
    }

    pub fn send_sighup(&self) {
        kill_process(Pid::from_child(&self.process.0), Signal::HUP).unwrap();
    }

    /// Returns the gateway's peak resident memory, in bytes.
    pub fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024
    }

    /// Uploads a public file as the user with this number.
    pub async fn publish(&self, user: u8, bytes: &[u8], name: &str) -> Value {
        let upload = self.user(user).upload(bytes);
        upload.query(&[("name", name), ("visibility", "public")]).reply().await.ok()
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.process.0.wait().unwrap()
    }

    pub fn address(&self, part: &str) -> SocketAddr {
        text(&self.started["listen"][part]).parse().unwrap()
    }

    /// Returns the URL at which a test can reach `target`. The target is a path, or a URL that the
    /// gateway returned, which may start with the gateway's public URL.
    pub fn url(&self, target: &str) -> String {
        format!(
            "http://{}{}",
            self.address("http"),
            target.strip_prefix(text(&self.started["url"])).unwrap_or(target)
        )
    }

    pub fn request(&self, method: Method, target: &str) -> RequestBuilder {
        self.http.request(method, self.url(target))
    }

    pub async fn get(&self, target: &str) -> Reply {
        self.request(Method::GET, target).reply().await
    }

    /// Returns a user whose secret key is derived from `number`.
    pub fn user(&self, number: u8) -> User<'_> {
        User::new(self, &hex::encode([number; 32]))
    }

    pub fn admin(&self) -> User<'_> {
        let key = fs::read_to_string(self.folder.path("data/gateway.key"));
        User::new(self, key.as_deref().map_or(IDENTITY, str::trim))
    }

    /// Uploads a file as user 1, and returns its descriptor.
    pub async fn upload(&self, bytes: &[u8], name: &str) -> Value {
        self.user(1).upload(bytes).query(&[("name", name)]).reply().await.ok()
    }

    /// Runs a client command against this gateway.
    pub fn cli(&self, arguments: &[&str]) -> Output {
        let listen = self.address("http").to_string();
        self.folder.seedhead(arguments).env("SEEDHEAD_HTTP__LISTEN", listen).output().unwrap()
    }

    /// Counts the blobs, the chunks and the temporary files on disk, in that order.
    pub fn on_disk(&self) -> [usize; 3] {
        ["data/blobs", "data/chunks", "data/staging"].map(|name| self.folder.files_in(name).len())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path("log")).unwrap()
    }
}
