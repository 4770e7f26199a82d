"""What a run leaves behind: result.json, junit.xml, the HTML report, and the table on the terminal."""
