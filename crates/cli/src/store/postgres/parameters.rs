//! Connection parameters as libpq finds them: in the URL, then in the service file, then in the `PG*` variables.
//!
//! No error quotes a value of the URL, since a slip can make any part of it a part of the password.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;
use postern_engine::tools::Quoted;

/// What is done with a parameter.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    /// The driver reads it as it is.
    Driver,
    Own,
    /// It changes nothing for this client.
    Ignored,
    /// It asks for a protection that this client cannot give.
    Refused,
}

/// Each with its environment variable.
const KNOWN: &[(&str, &str, Use)] = &[
    ("application_name", "PGAPPNAME", Use::Driver),
    ("channel_binding", "PGCHANNELBINDING", Use::Driver),
    ("client_encoding", "", Use::Ignored),
    ("connect_timeout", "PGCONNECT_TIMEOUT", Use::Driver),
    ("dbname", "PGDATABASE", Use::Driver),
    ("fallback_application_name", "", Use::Ignored),
    ("gssdelegation", "", Use::Ignored),
    ("gssencmode", "PGGSSENCMODE", Use::Own),
    ("gsslib", "", Use::Ignored),
    ("host", "PGHOST", Use::Own),
    ("hostaddr", "PGHOSTADDR", Use::Own),
    ("keepalives", "", Use::Driver),
    ("keepalives_idle", "", Use::Driver),
    ("keepalives_interval", "", Use::Driver),
    ("keepalives_retries", "", Use::Driver),
    ("krbsrvname", "", Use::Ignored),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS", Use::Driver),
    ("options", "PGOPTIONS", Use::Driver),
    ("passfile", "PGPASSFILE", Use::Own),
    ("password", "PGPASSWORD", Use::Driver),
    ("port", "PGPORT", Use::Own),
    ("require_auth", "PGREQUIREAUTH", Use::Refused),
    ("requirepeer", "PGREQUIREPEER", Use::Refused),
    ("service", "PGSERVICE", Use::Own),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", Use::Own),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", Use::Own),
    ("sslcert", "PGSSLCERT", Use::Own),
    ("sslcertmode", "PGSSLCERTMODE", Use::Refused),
    ("sslcompression", "", Use::Ignored),
    ("sslcrl", "PGSSLCRL", Use::Own),
    ("sslcrldir", "PGSSLCRLDIR", Use::Refused),
    ("sslkey", "PGSSLKEY", Use::Own),
    ("sslmode", "PGSSLMODE", Use::Own),
    ("sslnegotiation", "PGSSLNEGOTIATION", Use::Driver),
    ("sslpassword", "", Use::Refused),
    ("sslrootcert", "PGSSLROOTCERT", Use::Own),
    ("sslsni", "PGSSLSNI", Use::Own),
    ("target_session_attrs", "PGTARGETSESSIONATTRS", Use::Driver),
    ("tcp_user_timeout", "", Use::Driver),
    ("user", "PGUSER", Use::Driver),
];

pub struct Parameters {
    values: BTreeMap<&'static str, String>,
    home: Option<PathBuf>,
}

impl Parameters {
    pub fn read(url: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let mut parameters = Self { values: BTreeMap::new(), home: variable("HOME").map(PathBuf::from) };
        // A later one takes the place of an earlier one.
        pairs_in_url(url)?.into_iter().rev().try_for_each(|(name, value)| parameters.add(&name, value))?;
        if let Some(service) = parameters.get("service").map(str::to_owned).or_else(|| variable("PGSERVICE")) {
            let own = variable("PGSERVICEFILE").map(PathBuf::from).or_else(|| parameters.in_home(".pg_service.conf"));
            let shared = variable("PGSYSCONFDIR").map(|folder| PathBuf::from(folder).join("pg_service.conf"));
            let mut files = own.into_iter().chain(shared).filter_map(|path| fs::read_to_string(path).ok());
            let pairs = files.find_map(|text| pairs_of_service(&text, &service));
            let pairs = pairs.with_context(|| format!("no service file defines {}", Quoted(&service)))?;
            pairs.into_iter().try_for_each(|(name, value)| parameters.add(&name, value))?;
        }
        let variables = KNOWN.iter().map(|(name, variable, _)| (*name, *variable));
        for (name, given) in variables.chain([("requiressl", "PGREQUIRESSL")]).filter(|(_, given)| !given.is_empty()) {
            variable(given).into_iter().try_for_each(|value| parameters.add(name, value))?;
        }
        ensure!(parameters.get("gssencmode") != Some("require"), "`gssencmode=require` is not supported");
        Ok(parameters)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// The file that a parameter names, or else `default` in the home folder if it is there.
    pub fn file(&self, name: &str, default: &str) -> Option<PathBuf> {
        self.get(name).map(PathBuf::from).or_else(|| self.in_home(default).filter(|path| path.exists()))
    }

    /// Those that the driver reads, in its `name='value'` form.
    pub fn for_driver(&self) -> String {
        let pair = |name| Some(format!("{name}='{}' ", self.get(name)?.replace('\\', "\\\\").replace('\'', "\\'")));
        KNOWN.iter().filter(|(.., usage)| *usage == Use::Driver).filter_map(|(name, ..)| pair(*name)).collect()
    }

    /// Has no effect where the parameter is set already.
    fn add(&mut self, name: &str, value: String) -> Result<()> {
        let (name, value) = match (name, &*value) {
            ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require".into()),
            ("requiressl", _) => return Ok(()),
            ("keepalives_count", _) => ("keepalives_retries", value),
            ("target_session_attrs", "primary") => (name, "read-write".into()),
            _ => (name, value),
        };
        match KNOWN.iter().find(|(known, ..)| *known == name) {
            None => bail!("{} is no connection parameter", Quoted(name)),
            Some((.., Use::Refused)) if !value.is_empty() => bail!("`{name}` is not supported"),
            Some((name, ..)) => _ = self.values.entry(name).or_insert(value),
        }
        Ok(())
    }

    fn in_home(&self, name: &str) -> Option<PathBuf> {
        Some(self.home.as_ref()?.join(name))
    }
}

/// libpq's URLs are not those of the `url` crate: they may have several hosts, or none, and `+` is no space.
fn pairs_in_url(url: &str) -> Result<Vec<(String, String)>> {
    let rest = url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://"));
    let rest = rest.context("a URL must start with postgres:// or postgresql://")?;
    let is_in_query = |before: &str| before.split_once('/').is_some_and(|(_, path)| path.contains('?'));
    let (account, rest) = rest.split_once('@').filter(|(before, _)| !is_in_query(before)).unwrap_or(("", rest));
    let (user, password) = account.split_once(':').unwrap_or((account, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    let parts = parts.into_iter().filter(|(_, value)| !value.is_empty()).map(Some);
    let query = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('='));
    let decode = |text| percent_decode_str(text).decode_utf8().context("the URL is not UTF-8");
    let decoded = parts.chain(query).map(|pair| {
        let (name, value) = pair.context("a parameter of the URL has no `=`")?;
        Ok((decode(name)?.into_owned(), decode(value)?.into_owned()))
    });
    decoded.collect()
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, rest)) => (address, rest.strip_prefix(':').unwrap_or(rest)),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

fn pairs_of_service(file: &str, service: &str) -> Option<Vec<(String, String)>> {
    let mut lines = file.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.find(|line| *line == format!("[{service}]"))?;
    let pairs = lines.take_while(|line| !line.starts_with('[')).map(|line| line.split_once('=').unwrap_or_default());
    Some(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

    use super::*;

    fn read(url: &str, variables: &[(&str, &str)]) -> Result<Parameters> {
        Parameters::read(url, &|wanted| variables.iter().find(|(name, _)| *name == wanted).map(|it| it.1.to_owned()))
    }

    #[test]
    fn the_url_wins_over_the_variables() {
        let variables = [("PGHOST", "env"), ("PGPORT", "7"), ("PGSSLMODE", "allow")];
        for (url, want) in [
            ("postgres://", "host=env port=7 sslmode=allow"),
            ("postgresql://u:p%40+@h/d", "dbname=d host=h password=p@+ port=7 sslmode=allow user=u"),
            ("postgres://u:a/b@h:1?ssl=true", "host=h password=a/b port=1 sslmode=require user=u"),
            ("postgres://[::1]:1,b/?sslmode=disable", "host=::1,b port=1, sslmode=disable"),
            ("postgres://h/d?user=a@b&host=%2Frun", "dbname=d host=/run port=7 sslmode=allow user=a@b"),
        ] {
            let values = read(url, &variables).unwrap().values;
            let got: Vec<_> = values.iter().map(|(name, value)| format!("{name}={value}")).collect();
            assert_eq!(got.join(" "), want, "{url}");
        }
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_by_name() {
        for (url, cause) in [
            ("mysql://u:hunter2@h", "postgres://"),
            ("postgres://u:hunter2@h?sslmod=require", "`sslmod` is no connection parameter"),
            ("postgres://h?requirepeer=postgres", "`requirepeer` is not supported"),
            ("postgres://h?gssencmode=require", "not supported"),
            ("postgres://h?hunter2", "no `=`"),
            ("postgres://?service=none", "`none`"),
        ] {
            let error = read(url, &[]).err().unwrap().to_string();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{url}: {error}");
        }
    }

    #[test]
    fn any_password_reaches_the_driver_as_it_is() {
        let (pieces, mut random) =
            (["'", "\\", " ", "=", "@", "/", "?", "%", ":", "ü", "user"], fastrand::Rng::with_seed(1));
        for _ in 0..2000 {
            let password: String = (0..random.usize(1..8)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let url = format!("postgres://u:{}@h/d", utf8_percent_encode(&password, NON_ALPHANUMERIC));
            let config: tokio_postgres::Config = read(&url, &[]).unwrap().for_driver().parse().unwrap();
            assert_eq!((config.get_user(), config.get_password()), (Some("u"), Some(password.as_bytes())));
        }
    }
}
