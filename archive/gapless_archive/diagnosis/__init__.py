"""What Gapless says about itself: why a channel is missing, the overview, reports and gauges."""
