package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// addTrustFlag gives cmd the --trust flag, which readTrust reads.
func addTrustFlag(cmd *cobra.Command, usage string) {
	// An array, because a plain string flag would silently ignore all but its last value.
	cmd.Flags().StringArray("trust", nil, usage)
}

// readTrust returns the epoch that --trust names by its fingerprint, its ID or its group file. Without the
// flag, it returns the zero Trust.
func readTrust(cmd *cobra.Command) (proof.Trust, error) {
	if !cmd.Flags().Changed("trust") {
		return proof.Trust{}, nil
	}
	values, _ := cmd.Flags().GetStringArray("trust")
	// An empty value usually comes from an unset shell variable, and must not turn verifying off.
	if len(values) != 1 || values[0] == "" {
		return proof.Trust{}, usageErrorf("--trust needs exactly one fingerprint, epoch ID or group file")
	}
	trust, textErr := proof.ParseTrust(values[0])
	if textErr == nil {
		return trust, nil
	}
	file, err := readTextFile(cmd.Context(), values[0])
	if errors.Is(err, fs.ErrNotExist) {
		return proof.Trust{}, usageErrorf("--trust: %w, nor a file", textErr)
	} else if err != nil {
		return proof.Trust{}, fmt.Errorf("--trust: %w", err)
	}
	group, err := keys.ParseGroup(file)
	if err != nil {
		return proof.Trust{}, fmt.Errorf("--trust %s is not a good group file: %w", values[0], err)
	}
	return proof.TrustGroup(group), nil
}

// warnOfChain warns if one key is enough to sign for any of the accepted epochs.
func warnOfChain(cmd *cobra.Command, accepted proof.Chain) {
	if warning := accepted.Warning(); warning != "" {
		notef(cmd, "warning: %s", warning)
	}
}
