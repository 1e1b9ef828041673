"""Pages of figures, tables and code that work offline."""

from stallwart.analysis.pages.page import Code, Picture, Section, Table, check_folder, write_page

__all__ = ["Code", "Picture", "Section", "Table", "check_folder", "write_page"]
