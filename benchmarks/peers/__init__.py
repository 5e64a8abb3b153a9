"""Other ways to answer the questions that dpjax answers."""
