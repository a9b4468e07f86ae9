package compat

import (
	"path/filepath"
	"testing"
)

func TestTheProtoGuardTellsBreaksFromAdditions(t *testing.T) {
	const file, field = "codedvolume/agent/v1/agent.proto", "uint64 number = 2;"
	buf := buildBuf(t)
	compare := func(was, is string) []Break { return must(ProtoBreaks(t.Context(), buf, was, is))(t) }
	tryEdits(t, oldestRelease(t), "proto", filepath.Abs, compare, []edit{
		{"a field removed", file, field, "", "FIELD_NO_DELETE"},
		{"a field renumbered", file, field, "uint64 number = 3;", "FIELD_NO_DELETE"},
		{"a field renamed", file, field, "uint64 index = 2;", "FIELD_SAME_NAME"},
		{"a type changed", file, field, "fixed64 number = 2;", "FIELD_SAME_TYPE"},
		{"an enum value renamed", file, "SPACE_LOW", "SPACE_SHORT", "ENUM_VALUE_SAME_NAME"},
		{"an RPC renamed", file, "rpc Scrub(", "rpc Check(", "RPC_NO_DELETE"},
		{"a stream made a call", file, "rpc Read(stream ", "rpc Read(", "RPC_SAME_CLIENT_STREAMING"},
		{"the package renamed", file, "package codedvolume.agent.v1;", "package codedvolume.agent.v2;", "PACKAGE"},

		{"a new field", file, field, field + " uint32 lap = 3;", ""},
		{"a new RPC", file, "rpc Scrub(", "rpc Check(ScrubRequest) returns (ScrubResponse); rpc Scrub(", ""},
		{"the Go package moved", file, "internal/agentpb", "internal/rpc/agentpb", ""},
	})
}
