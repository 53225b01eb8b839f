use proptest::prelude::*;

use super::*;

const SHIPPED: &str = include_str!("../../../../config.toml");

fn read(text: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    let mut raw = RawSettings::default();
    raw.add_file(Path::new("config.toml"), text).map_err(|error| error.0)?;
    raw.add_environment(variables.iter().map(|&(name, value)| (name.into(), value.into())));
    Config::from_raw(&mut raw).map_err(|error| error.0)
}

#[test]
fn the_shipped_file_equals_the_defaults() {
    assert_eq!(read(SHIPPED, &[]), Ok(Config::from_raw(&mut RawSettings::default()).unwrap()));
}

#[test]
fn the_shipped_file_shows_every_setting() {
    let mut raw = RawSettings::default();
    Config::from_raw(&mut raw).unwrap();
    for key in raw.known {
        let (section, name) = match key.split_once('.') {
            Some((section, name)) => {
                (SHIPPED.split(&format!("\n[{section}]")).nth(1).unwrap(), name)
            }
            None if SHIPPED.contains(&format!("\n# [[{key}]]\n")) => continue,
            None => (SHIPPED, key),
        };
        let mut lines = section.split("\n[").next().unwrap().lines();
        assert!(
            lines.any(|line| line.trim_start_matches("# ").starts_with(&format!("{name} = "))
                || line == format!("# [[{key}]]")),
            "{key}"
        );
    }
}

#[test]
fn the_environment_overrides_the_file() {
    let key = "AB".repeat(32);
    let variables = [
        ("SEEDHEAD_UPLOADS__QUOTA", " 1.5 gib "),
        ("SEEDHEAD_UPLOADS__ANONYMOUS", "Yes"),
        ("SEEDHEAD_ADMINS", &format!("[\"{key}\", \"{key}\"]")),
        ("SEEDHEAD_UPLOADS__ALLOW", &format!("{key},{key} {key}")),
        ("SEEDHEAD_HTTP__PUBLIC_URL", ""),
        ("SEEDHEAD_PORT", "tcp://10.0.0.1:9877"),
    ];
    let config = read("[Uploads]\nQuota = \"1 MB\"", &variables).unwrap();
    assert_eq!(config.uploads.quota, ByteCount(3 << 29));
    assert!(config.uploads.anonymous);
    assert_eq!((config.admins.len(), config.uploads.allow.len()), (2, 3));
}

#[test]
fn a_mistake_is_named_with_its_remedy() {
    for (text, expected) in [
        (
            "[storage]\ncache_sise = 1",
            "unknown setting storage.cache_sise; the nearest is storage.cache_size",
        ),
        ("[uploads]\ndata_dir = 'x'", "the nearest is data_dir (above the first section)"),
        ("quota = 1", "the nearest is uploads.quota (quota under [uploads])"),
        ("[uploads]\nquota = '10 GX'", "uploads.quota: \"10 GX\" is not a size"),
        ("[uploads]\nquota = -1", "\"-1\" is not a size"),
        ("[uploads]\n\nquota = 10 GB", "line 3"),
        ("[uploads]\nquota = “10 GB”", "curly quotes"),
        ("[http]\nlisten = 9877", "is not an address and port"),
        ("[http]\npublic_url = 'files.example.org'", "is not a URL"),
        ("[http]\npublic_url = 'https://example.org/files'", "use \"https://example.org\" alone"),
        ("admins = ['npub1oops']", "admins: item 1: a public key is"),
        ("[storage]\ns3_url = 'https://a.example/b'", "go in AWS_ENDPOINT_URL"),
        ("[storage]\ndatabase_url = 'host=a'", "storage.database_url: this is not a URL"),
        (
            "[replicas]\nservers = ['http://a', 'http://b']",
            "has 2, and 4 + 2 shards need at least 3",
        ),
        ("[replicas]\nservers = 'http://a http://b HTTP://A:80/'", "has http://a twice"),
        ("[replicas]\nservers = ['a.example']", "is not a URL such as"),
        ("http.public_url = 'http://a'\nreplicas.servers = 'http://a'", "gateway's own"),
        ("[[replicas.rules]]\nmax_age = '1 day'", "max_age: a rule has only types"),
        ("[cluster]\nrole = 'Worker'", "cluster.role needs both"),
        ("[identity]\nkey = 'npub1a'", "identity.key: it holds a public key"),
        ("[encryption]\nkey = 'hunter2'", "encryption.key: an encryption key is 32 bytes"),
        ("[[origins]]\nname = 'a/b'\nurl = 'http://a'", "origins: item 1: it needs a name"),
        ("[[origins]]\nname = 'a'\nulr = 'http://a'", "unknown setting ulr; the nearest is url"),
        ("[[origins]]\nname = 'a'\nurl = 'http://a?b'", "it has no ? or #"),
        ("[origins]\nname = 'a'", "the nearest is origins (under [[origins]], in double brackets)"),
        ("origins = [{name='a', url='http://a'}, {name='A', url='http://b'}]", "has \"a\" twice"),
        ("[[mirrors]]\nbudget = 1", "it needs a key, or else a channel"),
        ("[limits]\nbandwidth = 0", "is not a rate above zero"),
        ("[uploads]\ntypes = ['png']", "\"png\" is not a media type"),
        ("[[retention.rules]]\nmax_age = 30", "item 1: max_age: write the time with its unit"),
        ("[[retention.rules]]\nmax_age = '6 M'", "with its unit in full"),
        ("[[retention.rules]]\nmax_age = '1 day'\nowner = 'anonymous'", "owner: a rule has only"),
        ("[[retention.rules]]\nmax_age = '1 day'\nowners = []", "the list is empty"),
        ("[retention.rules]\nmax_age = '1 day'", "[[retention.rules]]"),
    ] {
        let message = read(text, &[]).unwrap_err();
        assert!(message.contains(expected), "{message}");
    }
    let message = read("", &[("SEEDHEAD_HTTP_LISTEN", "127.0.0.1:1")]).unwrap_err();
    assert!(message.ends_with("the nearest is SEEDHEAD_HTTP__LISTEN"), "{message}");
}

#[test]
fn only_a_url_on_the_open_internet_goes_live() {
    let is_live = |host: &str| {
        let url = format!("http://{host}");
        let Config { seeder, tracker, dht, nostr, .. } =
            read(SHIPPED, &[("SEEDHEAD_HTTP__PUBLIC_URL", &url)]).unwrap();
        let is_live = !dht.bootstrap.is_empty();
        assert_eq!(nostr.relays.is_empty(), !is_live);
        for listen in [seeder.listen, tracker.udp_listen, dht.listen] {
            assert_eq!(
                (listen.address.ip().is_unspecified(), listen.address.ip().is_loopback()),
                (is_live, !is_live)
            );
        }
        is_live
    };
    assert!(["files.example.org", "203.0.113.1:80", "[2001:db8::1]"].into_iter().all(is_live));
    assert!(
        !["localhost", "nas", "nas.LOCAL.", "x.onion", "127.1", "192.168.0.2", "[fd00::1]"]
            .into_iter()
            .any(is_live)
    );
}

#[test]
fn a_relative_data_folder_is_beside_the_config_file() {
    let mut raw = RawSettings::default();
    raw.add_file(Path::new("/etc/seedhead/config.toml"), "").unwrap();
    assert_eq!(Config::from_raw(&mut raw).unwrap().data_dir, Path::new("/etc/seedhead/data"));
}

proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_mangled_file_loads_or_gives_one_line(at in 0..SHIPPED.len(), cut in 0..9usize, junk in "(?s).{0,6}") {
        let head = &SHIPPED[..SHIPPED.floor_char_boundary(at)];
        let tail = &SHIPPED[SHIPPED.floor_char_boundary(at + cut)..];
        if let Err(message) = read(&format!("{head}{junk}{tail}"), &[]) {
            prop_assert!(message.starts_with("config.toml") && !message.contains('\n'), "{}", message);
        }
    }

    #[test]
    fn sizes_are_read_in_any_case_and_spacing(number in 0..5000u64, unit in "(?i)(kb|mib)", gap in " {0,2}") {
        let config = read(&format!("storage.cache_size = '{number}{gap}{unit}'"), &[]);
        prop_assume!(unit.is_ascii());
        prop_assert_eq!(config.unwrap().storage.cache_size.0, number * if unit.len() == 2 { 1000 } else { 1 << 20 });
    }
}
