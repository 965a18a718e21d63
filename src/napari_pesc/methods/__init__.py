"""The methods. Each is a generator function from a `Exposure` to `Iterate`s."""
