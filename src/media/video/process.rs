//! Runs ffmpeg and ffprobe under restrictions: no shell, no user-supplied text in the arguments, a
//! private working folder, and the lowest priority. The process is killed when the future that runs
//! it is dropped.

use std::{
    io,
    os::unix::{
        fs::PermissionsExt,
        process::{CommandExt, ExitStatusExt},
    },
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    sync::Arc,
};

use ffmpeg_sidecar::{
    command::FfmpegCommand,
    event::{FfmpegEvent, LogLevel},
    log_parser::FfmpegLogParser,
};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::probe::FfprobeReport;
use crate::{
    content::printable,
    media::error::{Error, Result},
    store::{self, ScratchDir},
};

/// The input formats that ffmpeg may open, all of which are self-contained. Playlist formats are
/// excluded: ffmpeg detects a playlist by its content, and even with only the file protocol
/// allowed, a playlist could make it read neighbouring files.
const INPUT_FORMATS: &str = "mov,matroska,avi,mpegts,mpeg,flv,ogg,asf,mp3,wav,flac,aac,mpegvideo,mxf,rm,dv,wtv,nut,ivf,yuv4mpegpipe,h264,hevc";
pub const MAX_PIXELS: u64 = 8192 * 8192;
const MAX_PROBE_BYTES: u64 = 4 << 20;
const DISK_FULL: &str = "No space left on device";

/// The paths of the ffmpeg and ffprobe programs, as found on the `PATH`.
pub struct FfmpegTools {
    ffmpeg: PathBuf,
    ffprobe: PathBuf,
}

/// The result of an ffmpeg or ffprobe process that was not stopped from outside.
#[derive(Clone)]
pub struct FfmpegOutcome {
    pub succeeded: bool,
    /// The first error that the process logged. ffmpeg can log errors and still succeed.
    pub first_error: Option<String>,
}

/// Returns the arguments that open `path` as an input, with the restrictions that every input
/// needs.
pub fn input(path: &str) -> Vec<String> {
    let limits =
        format!("-max_streams 100 -max_pixels {MAX_PIXELS} -probesize 50M -analyzeduration 30M");
    split_arguments(&format!(
        "-protocol_whitelist file -format_whitelist {INPUT_FORMATS} {limits} -i file:{path}"
    ))
}

/// Splits a string of arguments at whitespace. Use it only for the gateway's own arguments, none of
/// which contains a space.
pub fn split_arguments(arguments: &str) -> Vec<String> {
    arguments.split_whitespace().map(str::to_owned).collect()
}

impl FfmpegTools {
    /// Finds both programs on the `PATH`. The result is not cached, so that installing ffmpeg needs
    /// no restart.
    pub fn find() -> Result<Self> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let is_program = |file: &PathBuf| {
            file.metadata()
                .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
        };
        let find = |name| {
            std::path::absolute(
                std::env::split_paths(&path).map(|folder| folder.join(name)).find(is_program)?,
            )
            .ok()
        };
        find("ffmpeg")
            .zip(find("ffprobe"))
            .map(|(ffmpeg, ffprobe)| Self { ffmpeg, ffprobe })
            .ok_or(Error::NoFfmpeg)
    }

    pub async fn probe(&self, scratch: &ScratchDir, name: &str) -> Result<FfprobeReport> {
        let report = scratch.path("probe.json");
        let mut command = Command::new(&self.ffprobe);
        command
            .args(split_arguments("-loglevel level+error -of json -show_format -show_streams"))
            .args(input(name));
        let outcome = run(command, scratch, std::fs::File::create(&report)?.into(), |_| {}).await?;
        let fits = tokio::fs::metadata(&report).await?.len() <= MAX_PROBE_BYTES;
        let probe = if outcome.succeeded && fits {
            FfprobeReport::parse(&tokio::fs::read(&report).await?)
        } else {
            None
        };
        probe.ok_or_else(|| {
            Error::Unusable(match outcome.first_error {
                Some(first_error) if first_error.contains("moov atom") => {
                    "this video has no index, so it was cut short or never finished; copy or export it again".into()
                }
                Some(first_error) if !first_error.contains("whitelist") => {
                    format!("this file is damaged, or is not a video ({first_error}); export it again as MP4")
                }
                _ => "this file is not in a video format that can be read here; export it as MP4".into(),
            })
        })
    }

    /// Runs ffmpeg in the scratch folder. `progress` is called with the seconds of output written
    /// so far.
    pub async fn ffmpeg(
        &self,
        scratch: &ScratchDir,
        arguments: &[String],
        progress: impl FnMut(f64),
    ) -> Result<FfmpegOutcome> {
        let mut command = FfmpegCommand::new_with_path(&self.ffmpeg);
        command
            .hide_banner()
            .overwrite()
            .args(split_arguments("-nostdin -nostats -loglevel level+error -progress pipe:2"))
            .args(arguments);
        run(command.into(), scratch, Stdio::null(), progress).await
    }
}

/// Kills a child process when dropped, and waits for it to exit so that its folder can be removed.
struct ChildProcessGuard(Arc<Mutex<Child>>);

impl Drop for ChildProcessGuard {
    fn drop(&mut self) {
        let mut child = self.0.lock();
        let _ = child.kill();
        let _ = tokio::task::block_in_place(|| child.wait());
    }
}

async fn run(
    mut command: Command,
    scratch: &ScratchDir,
    stdout: Stdio,
    mut progress: impl FnMut(f64),
) -> Result<FfmpegOutcome> {
    command
        .current_dir(scratch.path(""))
        .stdin(Stdio::null())
        .stdout(stdout)
        .stderr(Stdio::piped());
    confine(&mut command);
    let (started, running) = oneshot::channel();
    let (seconds, mut written) = watch::channel(0.0);
    let watching = tokio::task::spawn_blocking(move || spawn_and_wait(command, started, &seconds));
    let _running = running.await;
    while written.changed().await.is_ok() {
        progress(*written.borrow_and_update());
    }
    let (status, first_error) = watching.await.map_err(io::Error::from)??;
    // ffmpeg exits with 255 after SIGTERM or SIGINT. A crash is blamed on the input file. Any other
    // signal came from outside, so the job can be retried.
    let crashes = [
        rustix::process::Signal::SEGV,
        rustix::process::Signal::ABORT,
        rustix::process::Signal::FPE,
    ];
    let was_killed =
        status.signal().is_some_and(|signal| crashes.iter().all(|crash| crash.as_raw() != signal));
    if was_killed || status.code() == Some(255) {
        return Err(Error::Interrupted(
            "ffmpeg was stopped from outside, perhaps for lack of memory",
        ));
    }
    if first_error.as_deref() == Some(DISK_FULL) {
        return Err(store::Error::DiskFull.into());
    }
    Ok(FfmpegOutcome { succeeded: status.success(), first_error })
}

/// Starts the process, parses its log, and blocks until it exits. The process must be started on
/// this thread, because its parent-death signal fires when the thread that started it ends.
fn spawn_and_wait(
    mut command: Command,
    started: oneshot::Sender<ChildProcessGuard>,
    seconds: &watch::Sender<f64>,
) -> io::Result<(ExitStatus, Option<String>)> {
    let mut child = command.spawn()?;
    let mut log = FfmpegLogParser::new(child.stderr.take().ok_or(io::ErrorKind::BrokenPipe)?);
    let child = Arc::new(Mutex::new(child));
    let _ = started.send(ChildProcessGuard(Arc::clone(&child)));
    let mut first_error = None;
    loop {
        match log.parse_next_event() {
            Ok(FfmpegEvent::LogEOF) => break,
            Ok(FfmpegEvent::Log(_, line)) if line.contains(DISK_FULL) => {
                first_error = Some(DISK_FULL.to_owned())
            }
            Ok(FfmpegEvent::Log(LogLevel::Error | LogLevel::Fatal, line)) => {
                first_error = first_error.or_else(|| Some(strip_log_prefixes(&line)))
            }
            Ok(FfmpegEvent::Log(_, line)) => {
                if let Some(Ok(microseconds)) =
                    line.strip_prefix("out_time_us=").map(str::parse::<f64>)
                {
                    seconds.send_replace(microseconds / 1e6);
                }
            }
            Err(error) if error.is::<io::Error>() => break,
            Ok(_) | Err(_) => {}
        }
    }
    let status = child.lock().wait()?;
    Ok((status, first_error))
}

/// Strips the prefixes, such as `[h264 @ 0x55d0] [error] `, from a line of ffmpeg's log, and
/// truncates it.
fn strip_log_prefixes(line: &str) -> String {
    let text = line.rsplit_once("] ").map_or(line, |(_, text)| text);
    let text = text
        .strip_prefix("file:")
        .and_then(|text| text.split_once(": "))
        .map_or(text, |(_, text)| text);
    printable(&text.chars().take(160).collect::<String>())
}

#[expect(unsafe_code, reason = "the parent-death signal can only be set between fork and exec")]
fn confine(command: &mut Command) {
    // Clear the environment, because settings in it may hold secrets. A separate process group
    // keeps a terminal's Ctrl-C from reaching ffmpeg, so that the gateway handles it.
    command
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH"))
        .process_group(0);
    let gateway = rustix::process::getpid();
    let in_the_child = move || {
        #[cfg(target_os = "linux")]
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
        if rustix::process::getppid() != Some(gateway) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let _ = rustix::process::setpriority_process(None, 19);
        Ok(())
    };
    // SAFETY: the closure makes only system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(in_the_child) };
}
