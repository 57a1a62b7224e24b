"""Tables, figures, TensorBoard logs and pages, all rebuilt from stored designs.

Start at `build_report` in build.py. It has solve.py, comparison.py or sweeps.py turn a run's rows into a list of blocks
(paragraphs, headings, tables and pictures), which document.py writes as text, Markdown and HTML.
"""
