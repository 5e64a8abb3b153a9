"""What a study is: signals, components, edges and the failure region."""
