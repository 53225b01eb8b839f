//! `seedhead get`: downloads a file or a torrent. The download is written to `<target>.part`, and is
//! renamed to its final name only when it is complete and verified.

mod args;
mod downloader;
mod files;
mod http;
mod target;
mod torrent;
mod url;

use anyhow::{Context, Result, anyhow, bail, ensure};
pub use args::GetArgs;

use self::downloader::GetCommandRun;
use super::options::GlobalOptions;
use crate::{
    config::Config,
    fetch::{DownloadSource, Fetcher},
    torrent::{MAX_METAINFO, Metainfo},
};

impl GetArgs {
    pub async fn run(self, options: &GlobalOptions) -> Result<()> {
        ensure!(
            self.output.as_ref().is_none_or(|path| path != "-"),
            "it is verified before it is handed over, so -o needs a file"
        );
        // This command runs in any folder. A config.toml there may belong to another program, so an error
        // in that file is ignored unless --config named it.
        let config =
            options.config().or_else(|_| Config::load_explicit(options.config.as_deref()))?;
        let fetcher = Fetcher::trusting(&config.fetch, self.proxy.clone(), self.limit_rate);
        let downloader = GetCommandRun { args: self, config, fetcher, options };
        let file = std::path::Path::new(&downloader.args.source);
        match downloader.args.source.parse() {
            Ok(DownloadSource::Magnet(magnet)) => downloader.download_magnet(magnet).await,
            Ok(DownloadSource::Http(web)) => downloader.download_url(web).await,
            Err(_) if file.is_file() => {
                ensure!(
                    file.metadata()?.len() <= MAX_METAINFO.0,
                    "{} is too large to be a .torrent",
                    file.display()
                );
                let bytes = std::fs::read(file)
                    .with_context(|| format!("cannot read {}", file.display()))?;
                downloader
                    .download_torrent(
                        Metainfo::parse(bytes.into())
                            .map_err(|why| anyhow!("{}: {why}", file.display()))?,
                    )
                    .await
            }
            Err(_) if file.extension().is_some_and(|end| end == "torrent") => {
                bail!("there is no file {}", file.display())
            }
            Err(reason) => bail!("{reason}, or the path of a .torrent"),
        }
    }
}
