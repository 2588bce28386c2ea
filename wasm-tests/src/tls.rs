//! Throwaway certificates, made by the `openssl` command.

use std::fs;
use std::process::Command;

use crate::Key;

/// A self-signed certificate for `localhost`, and its private key, both as PEM.
pub struct Certificate {
    pub pem: String,
    pub key_pem: String,
}

impl Certificate {
    pub fn self_signed(key: &Key) -> Self {
        const SETTINGS: &str = "[req]\nprompt=no\ndistinguished_name=name\nx509_extensions=extensions\n\
                                [name]\nCN=localhost\n[extensions]\nsubjectAltName=DNS:localhost\n";
        let folder = tempfile::tempdir().unwrap();
        let key_pem = key.private_pem();
        fs::write(folder.path().join("key.pem"), &key_pem).unwrap();
        fs::write(folder.path().join("settings"), SETTINGS).unwrap();
        let output = Command::new("openssl")
            .args(["req", "-new", "-x509", "-days", "2", "-key", "key.pem", "-config", "settings"])
            .current_dir(folder.path())
            .output()
            .expect("the tests need the `openssl` command");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Self { pem: String::from_utf8(output.stdout).unwrap(), key_pem }
    }

    /// The form that `x5c` takes: the DER bytes in base64.
    pub fn base64(&self) -> String {
        self.pem.lines().filter(|line| !line.starts_with("-----")).collect()
    }
}
