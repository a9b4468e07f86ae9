package main

import "testing"

func TestSizesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]byteSize{
		"0": 0, "4096": 4096, "010": 10, "512B": 512, "1k": 1000, "1Ki": 1024, "500M": 500e6, "10G": 10e9, "10GB": 10e9,
		"10Gi": 10 << 30, "10GiB": 10 << 30, "10gi": 10 << 30, "  2 TiB  ": 2 << 40, "1.5Gi": 3 << 29, "0.1Ki": 103,
	} {
		var got byteSize
		if err := got.Set(text); err != nil || got != want {
			t.Errorf("%q: got %d, %v, want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "Gi", "-1Gi", "1,5Gi", "1i", "1Gi2", "1e3", "0x10", "ten", "9000Pi"} {
		var got byteSize
		if got.Set(text) == nil {
			t.Errorf("%q was read as %d", text, got)
		}
	}
}

func TestSizesAsPeopleReadThem(t *testing.T) {
	for size, want := range map[byteSize]string{0: "0", 1023: "1023", 1024: "1Ki", 3 << 29: "1.5Gi", 16 << 40: "16Ti", 1 << 62: "4096Pi"} {
		if got := size.String(); got != want {
			t.Errorf("%d: got %q, want %q", size, got, want)
		}
	}
}
