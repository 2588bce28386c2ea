# postern-model: webtsm
# This policy guards a power plant's time series. Its lead owns these entries, and can add more by the management API.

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
    # `iss` is a claim like any other, so this entry applies to all the issuer's users.
    - Owner: *lead
      Claim: { iss: "https://id.example", type: iss, value: "https://id.example" }
      Read: true
