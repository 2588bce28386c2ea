# postern-model: webtsm
# A power plant's time series. The plant's lead owns these entries, and can add more through the management API.

operations:
  - { method: POST, path: /timeseries/*/preview, needs: Read }

repositories:
  Plant:
    - Owner: &lead { iss: "https://id.example", type: role, value: PlantLead }
      Claim: { iss: "https://id.example", type: role, value: Analysts }
      Read: true
    # A sensor writes, and reads nothing.
    - Owner: *lead
      Claim: { iss: "https://id.example", type: sub, value: sensor-7 }
      Write: true
  Weather:
    # `iss` is a claim like any other, so this holds for all the issuer's users.
    - Owner: *lead
      Claim: { iss: "https://id.example", type: iss, value: "https://id.example" }
      Read: true
