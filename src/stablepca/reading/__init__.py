"""From a sample sheet, or from Cell Ranger's output, to one AnnData of counts."""
