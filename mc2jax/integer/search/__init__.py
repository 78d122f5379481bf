"""The searches that find solutions but prove nothing, and how they share a solve."""
