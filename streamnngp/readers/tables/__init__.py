"""Files of rows and columns: delimited text, Excel workbooks and Parquet."""
