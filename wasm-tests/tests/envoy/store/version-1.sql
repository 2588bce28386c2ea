CREATE TABLE postern_schema (version BIGINT NOT NULL);
INSERT INTO postern_schema VALUES (1);
CREATE TABLE postern_origin (is_accepted BIGINT NOT NULL, id TEXT NOT NULL);
INSERT INTO postern_origin VALUES (0, 'cc');
CREATE TABLE postern_records (
    collection TEXT NOT NULL, key TEXT NOT NULL, value TEXT, sequence BIGINT NOT NULL, PRIMARY KEY (collection, key)
);
CREATE UNIQUE INDEX postern_records_by_sequence ON postern_records (collection, sequence);
CREATE TABLE postern_commits (
    collection TEXT NOT NULL, sequence BIGINT NOT NULL, stamp TEXT NOT NULL, PRIMARY KEY (collection, sequence)
);
INSERT INTO postern_records VALUES
    ('webtsm/default', 'plant/1', '{"repository":"Plant","entry":{"ID":"1","Owner":{"iss":"i","type":"sub","value":"a"},"Claim":{"iss":"i","type":"role","value":"b"},"Read":true,"Write":false,"Delete":false}}', 1),
    ('webtsm/default', 'plant/2', NULL, 2),
    ('stellio/default', 'permission urn:ngsi-ld:tenant:default urn:p:1', '{"id":"urn:p:1","type":"Permission","target":{"id":"urn:e:1"},"assignee":"a","action":"own","assigner":"a","createdAt":"2026-12-25T00:00:00.000Z"}', 1),
    ('stellio/default', 'user urn:ngsi-ld:tenant:default 1', '{"subjectId":"a","subjectType":"USER","subjectInfo":{"username":"a"}}', 2);
INSERT INTO postern_commits VALUES ('webtsm/default', 2, 'aa'), ('stellio/default', 2, 'bb');
