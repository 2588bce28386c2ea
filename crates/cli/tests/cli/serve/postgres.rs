//! Connections to a real PostgreSQL with a private certificate. `psql` gets the same URLs and variables.

use std::process::Command;

use postern_wasm_tests::{Database, wait_until};

use super::{EMPTY_EXPORT, Plant, health};
use crate::new_folder;

/// Two authorities, a client's certificate, and a password. The commands are those of PostgreSQL's manual.
const SET_UP: &str = r#"
    key="-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    sign="openssl x509 -req -CA root.crt -CAkey root.key -CAcreateserial"
    for name in root other; do openssl req -new -x509 $key -subj /CN=root -keyout $name.key -out $name.crt; done
    openssl req -new $key -subj /CN=db.test -keyout server.key -out server.csr
    openssl req -new $key -subj /CN=postern -keyout client.key | $sign -out client.crt
    echo "ALTER ROLE postern PASSWORD 'hunter2'; CREATE DATABASE plain; CREATE DATABASE tls; CREATE DATABASE cert" |
        tr ';' '\n' | "$POSTGRES" --single -D . postgres
    printf '%s\n' 'ssl = on' "ssl_ca_file = 'root.crt'" 'log_connections = on' >> postgresql.conf
    printf '%s\n' 'local all all trust' 'hostssl cert all all cert' 'hostnossl plain all all scram-sha-256' \
        'hostssl tls all all scram-sha-256' 'host postgres all all scram-sha-256' > pg_hba.conf
    echo '*:*:*:postern:hunter2' > passfile
    printf '%s\n' '[rules]' host=localhost user=postern password=hunter2 dbname=tls > services
"#;

const WITH_ALTERNATIVE_NAME: &str =
    "echo subjectAltName=DNS:db.test > names; $sign -in server.csr -extfile names -out server.crt";

const LOCAL: &str = "postgres://postern:hunter2@localhost/postgres?";

/// A name that is not local, which leads to this machine all the same.
const REMOTE: &str = "postgres://postern:hunter2@db.test/postgres?hostaddr=127.0.0.1&";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Encrypted,
    Plain,
    Refused,
}

use Outcome::{Encrypted, Plain, Refused};

/// Each row has a URL, variables, and what becomes of `postern` and of `psql`. `SOCKET` is the socket's folder.
fn check(certificate: &str, rows: &[(&str, &str, &str, [Outcome; 2])]) {
    let (postgres, folder) = (Database::own_postgres(&format!("{SET_UP}\n{certificate}")), new_folder());
    folder.write("rules.json", EMPTY_EXPORT);
    let home = postgres.process.folder();
    for (number, (start, query, variables, want)) in rows.iter().enumerate() {
        let url = format!("{start}{query}");
        let outcome = |mut command: Command, name: String| {
            let variables = variables.replace("SOCKET", home.to_str().unwrap());
            command.env_clear().env("HOME", home).env("PGPORT", postgres.port.to_string()).env("PGAPPNAME", &name);
            command.envs(variables.split_whitespace().map(|pair| pair.split_once('=').unwrap()));
            let output = command.current_dir(home.join("data")).output().unwrap();
            let (errors, log) = (String::from_utf8(output.stderr).unwrap(), postgres.process.log());
            assert!(!errors.contains("hunter2"), "{errors}");
            println!("{name}: {errors}");
            match log.lines().rfind(|line| line.contains(&format!("application_name={name}"))) {
                _ if !output.status.success() => Refused,
                Some(line) if line.contains("SSL enabled") => Encrypted,
                line => line.map(|_| Plain).unwrap(),
            }
        };
        let (mut postern, mut psql) = (folder.command("serve import"), postgres.psql());
        postern.arg(folder.path("rules.json")).args(["--store", &url]);
        psql.args(["-Xwc", "SELECT 1", &url]);
        let got = [outcome(postern, format!("postern{number}.")), outcome(psql, format!("psql{number}."))];
        assert_eq!(got, *want, "{url} {variables}");
    }
}

#[test]
fn urls_and_variables_work_as_for_psql() {
    const AT: &str = "postgres://postern:hunter2@localhost/";
    const BARE: &str = "postgres://postern@localhost/tls?";
    check(
        WITH_ALTERNATIVE_NAME,
        &[
            (LOCAL, "", "", [Encrypted; 2]),
            (LOCAL, "sslmode=disable", "", [Plain; 2]),
            (LOCAL, "sslmode=allow", "", [Plain; 2]),
            (AT, "tls?sslmode=allow", "", [Encrypted; 2]),
            (AT, "plain?sslmode=prefer", "", [Plain; 2]),
            (AT, "plain?sslmode=require", "", [Refused; 2]),
            (LOCAL, "sslmode=require&channel_binding=require", "", [Encrypted; 2]),
            (LOCAL, "sslmode=require&sslrootcert=other.crt", "", [Refused; 2]),
            (LOCAL, "sslmode=verify-ca", "", [Refused; 2]),
            (LOCAL, "sslmode=verify-ca&sslrootcert=root.crt", "", [Encrypted; 2]),
            (LOCAL, "sslmode=verify-ca&sslrootcert=other.crt", "", [Refused; 2]),
            (LOCAL, "sslmode=verify-full&sslrootcert=root.crt", "", [Refused; 2]),
            (LOCAL, "sslmode=strict", "", [Refused; 2]),
            (LOCAL, "", "PGSSLMODE=disable", [Plain; 2]),
            (LOCAL, "", "PGSSLMODE=verify-full", [Refused; 2]),
            (LOCAL, "sslmode=require", "PGSSLMODE=disable", [Encrypted; 2]),
            (LOCAL, "ssl_max_protocol_version=TLSv1.2", "", [Encrypted; 2]),
            (REMOTE, "", "PGSSLMODE=verify-full PGSSLROOTCERT=root.crt", [Encrypted; 2]),
            (REMOTE, "sslmode=require", "", [Encrypted; 2]),
            (REMOTE, "", "PGSSLMODE=disable", [Plain; 2]),
            (BARE, "", "", [Refused; 2]),
            (BARE, "", "PGPASSWORD=hunter2", [Encrypted; 2]),
            (BARE, "", "PGPASSWORD=wrong PGPASSFILE=passfile", [Refused; 2]),
            (BARE, "", "PGPASSFILE=passfile", [Encrypted; 2]),
            (AT, "cert", "", [Refused; 2]),
            (AT, "cert?sslcert=client.crt&sslkey=client.key", "", [Encrypted; 2]),
            ("postgres://", "", "PGHOST=127.0.0.1 PGUSER=postern PGDATABASE=tls PGPASSWORD=hunter2", [Encrypted; 2]),
            ("postgres://postern@/tls", "", "PGHOST=SOCKET PGSSLMODE=require", [Plain; 2]),
            ("postgres://postern:hunter2@/tls", "", "PGHOST=SOCKET/none,localhost", [Encrypted; 2]),
            ("postgres://", "", "PGSERVICE=rules PGSERVICEFILE=services", [Encrypted; 2]),
            // Here the default is stricter than that of `psql`.
            (REMOTE, "", "", [Refused, Encrypted]),
            (REMOTE, "sslrootcert=root.crt", "", [Encrypted; 2]),
            (REMOTE, "host=other.test&sslrootcert=root.crt", "", [Refused, Encrypted]),
            (REMOTE, "dbname=plain&sslrootcert=root.crt", "", [Refused, Plain]),
            (REMOTE, "", "SSL_CERT_FILE=root.crt", [Encrypted; 2]),
        ],
    );
}

#[test]
fn the_certificates_of_postgresqls_manual_are_checked_as_by_psql() {
    let self_signed =
        "openssl req -new -x509 -key server.key -subj /CN=db.test -out server.crt; cp server.crt trusted.crt";
    let version_1 = "$sign -in server.csr -out server.crt; cp root.crt trusted.crt";
    for certificate in [self_signed, version_1] {
        check(
            certificate,
            &[
                (LOCAL, "", "", [Encrypted; 2]),
                (LOCAL, "sslmode=require&ssl_max_protocol_version=TLSv1.2", "", [Encrypted; 2]),
                (LOCAL, "sslmode=verify-ca&sslrootcert=trusted.crt", "", [Encrypted; 2]),
                (LOCAL, "sslmode=verify-full&sslrootcert=trusted.crt", "", [Refused; 2]),
                (REMOTE, "sslmode=verify-full&sslrootcert=trusted.crt", "", [Encrypted; 2]),
                (REMOTE, "sslmode=verify-full&sslrootcert=other.crt", "", [Refused; 2]),
            ],
        );
    }
    let expired = "$sign -days -1 -in server.csr -out server.crt";
    check(expired, &[(REMOTE, "sslmode=verify-full&sslrootcert=root.crt", "", [Refused; 2])]);
}

#[test]
fn the_log_and_health_tell_of_a_postgresql_that_hangs_without_any_request() {
    let postgres = Database::own_postgres("");
    let url = format!("postgres://postern@127.0.0.1:{}/postgres", postgres.port);
    let plant = Plant::new(&url);
    let (server, port) = (plant.serve(), plant.port);
    let backend = "SELECT pid FROM pg_stat_activity WHERE application_name = 'postern'";
    let backend = String::from_utf8(postgres.psql().args(["-XAtc", backend, &url]).output().unwrap().stdout).unwrap();
    let signal = |name: &str| {
        postgres.process.signal(name);
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {backend}")]).status().unwrap().success());
    };
    signal("STOP");
    wait_until("the truth", || health(port).0 == 503 && server.log().contains("PostgreSQL does not answer"));
    assert!(!server.log().contains("answers again"));
    signal("CONT");
    wait_until("the recovery", || health(port).0 == 200 && server.log().contains("answers again"));
}
