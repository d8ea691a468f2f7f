"""Pictures of a fit. A chart is a value, which the page draws as SVG and Python with matplotlib."""
