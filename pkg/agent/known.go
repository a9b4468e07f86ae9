package agent

// KnownFormatVersion is the newest version of the stored format that the shard's agent will write for it.
func (s *ShardStatus) KnownFormatVersion() int {
	if s.report == nil {
		return s.FormatVersion
	}
	return int(s.report.KnownFormat)
}
