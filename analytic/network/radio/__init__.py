"""From a coverage map to the rates of channels: the only place that reads geometry."""
