"""The quota task against the LTE stack of ns-3, which is an outside program under the GPL."""
