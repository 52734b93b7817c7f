"""A proven bound on the joint optimum, by branch and cut. docs/certificate.md has the proof."""
