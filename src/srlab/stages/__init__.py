"""What experiments share: typed settings in, a typed and stored result out."""
